#pragma once

// A rule file that has been read but not yet checked as a whole, and the steps that make it a
// Config.

#include <bitset>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.h"
#include "config/load.h"
#include "config/report.h"

namespace cuckoowall {

// Where a section and its keys stand in the file, and which of them can be relied on.
// Checks skip what is faulty, so that one mistake gives one message.
class Origin {
 public:
  enum class State : uint8_t {
    set,
    unset,     // given as "any", "none" or "auto"
    faulty,    // its error has been reported
    misspelt,  // likewise, and the key may still appear
  };

  struct Key {
    std::string_view name;
    uint32_t line;
    State state;
  };

  Origin() = default;
  explicit Origin(uint32_t line) : line_(line) {}

  void record(const Key& key);
  const Key* find(std::string_view key) const;

  bool exists() const { return line_ != 0; }
  bool is_set(std::string_view key) const;
  bool is_faulty(std::string_view key) const;
  bool is_absent(std::string_view key) const { return !is_set(key) && !is_faulty(key); }
  bool is_sound() const;  // no key is faulty

  uint32_t line() const { return line_; }
  uint32_t line(std::string_view key) const;  // the section's, if the key is not there

 private:
  uint32_t line_ = 0;
  std::vector<Key> keys_;
};

// Address ranges on their way into an AddressSet.
class AddressList {
 public:
  void add(const Range<Address>& range);
  void add(const AddressList& other);
  bool empty() const { return v4_.empty() && v6_.empty(); }
  AddressSet to_set() &&;

 private:
  std::vector<Range<Ipv4::Number>> v4_;
  std::vector<Range<Ipv6::Number>> v6_;
};

struct NamedDraft {
  std::string name;
  Origin origin;
};

struct MatchDraft {
  struct SetName {
    std::string name;
    uint32_t line;
  };

  AddressList listed;
  std::vector<SetName> sets;
};

struct RuleDraft : NamedDraft {
  Rule rule;
  MatchDraft source;
  MatchDraft destination;
  std::vector<PortRange> source_ports;
  std::vector<PortRange> destination_ports;
};

struct SetDraft : NamedDraft {
  AddressList listed;
  std::filesystem::path file;
};

struct ForwardDraft : NamedDraft {
  std::bitset<256> protocols;
  Forward forward;
};

struct StaticDraft : NamedDraft {
  Static static_nat;
};

// Settings go straight into `config` where they can. The last of each list is the one being read.
struct Draft {
  std::filesystem::path folder;  // of the rule file, absolute
  Side side = Side::inside;      // that is being read
  uint32_t line = 0;             // likewise

  Config config;
  NatConfig nat;
  AddressList networks;
  AddressList excluded;  // from `networks`
  std::vector<Range<Ipv4::Number>> pool;
  AddressList exempt;
  std::vector<ForwardDraft> forwards;
  std::vector<StaticDraft> statics;
  std::vector<SetDraft> sets;
  std::vector<RuleDraft> rules;

  struct {
    Origin system, nat, firewall, timeouts, log, metrics;
    PerSide<Origin> sides;
  } origins;
};

// The steps follow in the order in which load.cpp runs them. Each fills in a part of the Config,
// and checks it against the parts before it.

// Reads every section into the draft, and reports what is wrong with any one of them alone.
// Returns false if it gave up before the end, at a limit.
bool read_sections(std::string_view text, Draft& draft, Report& report);

void finish_sides(Draft& draft, Report& report);
void finish_nat(Draft& draft, Report& report);

// Adds each set file that it reads to `files`.
void finish_sets(Draft& draft, Report& report, const SetFileReader& read_set_file,
                 std::vector<std::filesystem::path>& files);
void finish_rules(Draft& draft, Report& report);

// `files` are the inputs, which no output may overwrite.
void finish_system(const Draft& draft, Report& report,
                   const std::vector<std::filesystem::path>& files);

// Only for a draft without errors: a rule that lost a key would seem wider than it was meant.
void warn_of_dead_rules(const Draft& draft, Report& report);
void warn_of_unreachable_limits(const Draft& draft, Report& report);

}  // namespace cuckoowall
