#pragma once

// The one table of sections and keys. The reader, its suggestions, `check --print` and the list of
// what a reload cannot change are all driven by it.

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "config/config.h"
#include "config/draft.h"

namespace cuckoowall {

// One section of a Config, to be printed.
struct SectionView {
  using SetNames = std::unordered_map<const AddressSet*, std::string_view>;

  const Config& config;
  size_t index = 0;  // which interface, route, pool, forward, static, set or rule
  const SetNames* set_names = nullptr;

  // The forwards with `external = :PORT` are numbered after the others.
  std::span<const Forward> forwards_from_here() const {
    return index < config.forwards.size()
               ? std::span(config.forwards).subspan(index)
               : std::span(config.following).subspan(index - config.forwards.size());
  }

  const InterfaceConfig& interface() const { return config.interfaces[index]; }
  const RouteConfig& route() const { return config.routes[index]; }
  const AddressPool& pool() const { return config.nat->pools[index]; }
  const Forward& forward() const { return forwards_from_here().front(); }
  const Static& static_nat() const { return config.statics[index]; }
  const NamedSet& set() const { return config.sets[index]; }
  const Rule& rule() const { return config.rules[index]; }
};

struct Setting {
  enum class Shape : uint8_t { word, text, list };  // text is a path or a device: any characters
  enum Trait : uint8_t { required = 1, needs_restart = 2, router_only = 4, sync_only = 8 };

  std::string_view key;
  std::string_view unset;  // the word, if any, that is the same as leaving the key out
  Shape shape;
  uint8_t traits;
  void (*parse)(Draft&, std::string_view);   // is given each item of a list; throws ValueError
  std::string (*print)(const SectionView&);  // empty if the key is not set

  bool has(Trait trait) const { return (traits & trait) != 0; }
};

enum class SectionKind : uint8_t {
  system,
  inside,
  outside,
  interface,
  route,
  nat,
  pool,
  nat64,
  forward,
  static_nat,
  firewall,
  set,
  rule,
  timeouts,
  log,
  metrics,
  sync,
};

struct Section {
  enum class Naming : uint8_t { single, named };

  std::string_view word;
  SectionKind kind;
  Naming naming;
  std::span<const Setting> settings;

  const Setting* find(std::string_view key) const;
  bool is_interface() const {
    return kind == SectionKind::inside || kind == SectionKind::outside ||
           kind == SectionKind::interface;
  }
};

// In the order in which they are printed.
std::span<const Section> all_sections();

const Section& section_of(SectionKind kind);

// A rule file with every default filled in. It loads to the same Config from any directory.
std::string print_config(const Config& config);

// The settings that differ and that a reload cannot change, each as "[system] workers". Adding or
// removing NAT is "[nat]". Interfaces may come, go and move, as long as the devices stay the same.
std::vector<std::string> settings_needing_restart(const Config& running, const Config& next);

}  // namespace cuckoowall
