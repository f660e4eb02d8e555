#pragma once

// A rule file that has been read but not yet checked as a whole, and the steps that make it a
// Config.

#include <bitset>
#include <cstdint>
#include <filesystem>
#include <map>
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

// The name of a set or an interface, where another section uses it.
struct Mention {
  std::string name;
  uint32_t line = 0;
};

struct InterfaceDraft : NamedDraft {
  InterfaceConfig interface;
  std::optional<Side> side;
  AddressList networks;
  AddressList excluded;  // from `networks`
};

struct RouteDraft : NamedDraft {
  std::vector<Prefix> destinations;
  std::vector<Address> gateways;
  bool is_blackhole = false;
  Mention interface;
  uint32_t metric = 0;
};

using Ipv4Ranges = std::vector<Range<Ipv4::Number>>;

// The keys that [nat] and [pool] share, as one section gives them.
struct PortKeys {
  PortRange ports = NatConfig{}.ports;
  std::optional<uint32_t> max_ports_per_host;
  uint32_t port_block = 0;
  std::vector<Prefix> deterministic;
  uint32_t deterministic_ports = 0;
  Ipv4Ranges drain;
  bool portless = false;
  bool pcp = false;
  NodeSet nodes;  // finish_sync fills in what the section leaves out
};

struct PoolDraft : NamedDraft {
  Ipv4Ranges addresses;
  AddressList hosts;
  Mention uplink;
  PortKeys keys;
};

struct MatchDraft {
  AddressList listed;
  std::vector<Mention> sets;
};

struct RuleDraft : NamedDraft {
  Rule rule;
  std::vector<Mention> from;
  std::vector<Mention> to;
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
  uint32_t line = 0;             // that is being read

  Config config;
  NatConfig nat;
  Ipv4Ranges pool;  // of [nat]
  PortKeys nat_keys;
  Nat64Config nat64;
  SyncConfig sync;
  AddressList exempt;
  std::vector<InterfaceDraft> interfaces;
  std::vector<RouteDraft> routes;
  std::vector<PoolDraft> pools;
  std::vector<ForwardDraft> forwards;
  std::vector<StaticDraft> statics;
  std::vector<SetDraft> sets;
  std::vector<RuleDraft> rules;

  struct {
    Origin system, nat, nat64, firewall, timeouts, log, metrics, sync;
    std::vector<Origin> interfaces;  // by InterfaceId
  } origins;

  // These need finish_interfaces to have run.
  std::map<std::string, InterfaceId, std::less<>> interface_ids;  // by name in lower case
  bool has_sound_interfaces = true;  // no `side` or `address` is faulty

  const Origin& origin_of(InterfaceId id) const { return origins.interfaces[index_of(id)]; }

  // Replay takes a box of two sides for a bridge, so there a fault in its links matters only live.
  void report_link_fault(uint32_t at, std::string_view what, Report& report) const {
    config.uses_routing ? report.error(at, what) : report.live_error(at, what);
  }

  // Reports a name that no interface has.
  std::optional<InterfaceId> find_interface(std::string_view key, const Mention& mention,
                                            Report& report) const;
};

// The steps follow in the order in which load.cpp runs them. Each fills in a part of the Config,
// and checks it against the parts before it.

// Reads every section into the draft, and reports what is wrong with any one of them alone.
// Returns false if it gave up before the end, at a limit.
bool read_sections(std::string_view text, Draft& draft, Report& report);

// Returns false if there are too many to number.
bool finish_interfaces(Draft& draft, Report& report, const Config* running);
void finish_routes(Draft& draft, Report& report);
void finish_networks(Draft& draft, Report& report);
void finish_sync(Draft& draft, Report& report);
void finish_nat(Draft& draft, Report& report);
void finish_pool_ports(Draft& draft, Report& report, const Config* running);

// Adds each set file that it reads to `files`.
void finish_sets(Draft& draft, Report& report, const SetFileReader& read_set_file,
                 std::vector<std::filesystem::path>& files);
void finish_rules(Draft& draft, Report& report);

// `files` are the inputs, which no output may overwrite.
void finish_system(const Draft& draft, Report& report,
                   const std::vector<std::filesystem::path>& files);

void check_sync_key(const Draft& draft, Report& report);

// Only for a draft without errors: a rule that lost a key would seem wider than it was meant.
void warn_of_dead_rules(const Draft& draft, Report& report);
void warn_of_idle_pools(const Draft& draft, Report& report);
void warn_of_unusable_ports(const Draft& draft, Report& report);
void warn_of_unreachable_limits(const Draft& draft, Report& report);
void warn_of_poor_sync(const Draft& draft, Report& report);

// What this box runs: the file less the pools whose `nodes` leave it out, and the forwards on them.
std::shared_ptr<const Config> without_others_pools(std::shared_ptr<const Config> file);

}  // namespace cuckoowall
