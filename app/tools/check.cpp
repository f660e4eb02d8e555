#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <set>
#include <sstream>

#include "app/dataplane/host/preflight.h"
#include "app/dataplane/ports/device.h"
#include "app/support/rules.h"
#include "app/support/units.h"
#include "app/tools/commands.h"
#include "config/fields.h"
#include "config/network.h"
#include "config/pool_use.h"
#include "config/port_plan.h"
#include "config/settings.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {
namespace {

std::string contents_in_brief(const Config& config) {
  std::vector<std::string> parts;
  const auto add = [&](size_t count, std::string_view noun) {
    if (count != 0) parts.push_back(count_of(count, noun));
  };
  if (config.uses_routing) add(config.in_order.size(), "interface");
  add(config.routes.size(), "route");
  if (config.nat)
    add(std::ranges::count_if(config.nat->pools,
                              [](const AddressPool& pool) { return !pool.name.empty(); }),
        "named pool");
  parts.push_back(count_of(config.rules.size(), "rule"));
  std::set<std::string_view> forwards;  // one for both TCP and UDP is listed twice
  for (const Forward& forward : config.forwards) forwards.insert(forward.name);
  for (const Forward& forward : config.following) forwards.insert(forward.name);
  add(forwards.size(), "forward");
  add(config.statics.size(), "static");
  if (config.sync) add(config.sync->peers.size(), "sync peer");
  return fmt::format("a {} {} with {}", config.is_router() ? "routing" : "bridging",
                     config.nat ? "NAT and firewall" : "firewall", fmt::join(parts, ", "));
}

// Says how a pool's ports are divided, and how far they go.
class PoolReport {
 public:
  PoolReport(const Config& config, const AddressPool& pool)
      : config_(config), pool_(pool), plan_(pool), shape_(plan_.shape()) {}

  void print() const;

 private:
  void print_ranges() const;
  void print_overflow() const;
  void print_share() const;
  void print_demand() const;

  bool is_drained(uint32_t nth) const {
    return config_.nat->drain.contains(config_.nat->pool[pool_.first + nth]);
  }
  uint32_t open_blocks_on(uint32_t nth) const { return is_drained(nth) ? 0 : plan_.blocks_on(nth); }
  uint64_t open_blocks() const;
  uint32_t open_addresses() const;

  // What this box gives out of the above. A fixed range is not divided among the pool's nodes.
  uint64_t own_blocks() const;
  uint32_t own_ports_on(uint32_t nth) const;
  uint64_t own_ports() const;

  std::string addresses(uint32_t first, uint32_t count) const {
    return format_pool(*config_.nat, {.first = pool_.first + first, .size = count});
  }

  // The most ports that a host with a fixed range of this size can use. Zero stands for no range.
  uint32_t most_ports(uint32_t range) const;

  // Whether all can be at their limit at once, though each takes its ports from one address.
  bool fits_on_addresses(double hosts_without_range) const;

  const Config& config_;
  const AddressPool& pool_;
  const PortPlan plan_;
  const PortShape shape_;
};

// IPv6 subscribers may be too many to spell out.
std::string rounded(double count) {
  return count < 1e15 ? with_commas(static_cast<uint64_t>(count)) : fmt::format("{:.1e}", count);
}

std::string oversubscription(double wanted, double there) {
  if (wanted <= there) return "not oversubscribed";
  if (there == 0) return "none to give";
  const double ratio = wanted / there;  // rounded up, so that it never reads 1.0
  return fmt::format(
      "oversubscribed {} to 1",
      ratio < 100 ? fmt::format("{:.1f}", std::ceil(ratio * 10) / 10) : rounded(ratio));
}

uint64_t PoolReport::open_blocks() const {
  uint64_t blocks = 0;
  for (uint32_t nth = 0; nth < pool_.size; ++nth) blocks += open_blocks_on(nth);
  return blocks;
}

uint64_t PoolReport::own_blocks() const { return own_ports() / std::max(shape_.block_size, 1U); }

uint32_t PoolReport::own_ports_on(uint32_t nth) const {
  if (shape_.block_size != 0) return share_of(open_blocks_on(nth), pool_) * shape_.block_size;
  return is_drained(nth) ? 0 : share_of(shape_.port_count(), pool_);
}

uint64_t PoolReport::own_ports() const {
  uint64_t ports = 0;
  for (uint32_t nth = 0; nth < pool_.size; ++nth) ports += own_ports_on(nth);
  return ports;
}

uint32_t PoolReport::open_addresses() const {
  uint32_t count = 0;
  for (uint32_t nth = 0; nth < pool_.size; ++nth) count += is_drained(nth) ? 0 : 1;
  return count;
}

uint32_t PoolReport::most_ports(uint32_t range) const {
  const uint32_t limit = std::min(*pool_.max_ports_per_host, shape_.port_count());
  if (shape_.block_size == 0 || limit <= range) return limit;
  return limit - (limit - range) % shape_.block_size;
}

bool PoolReport::fits_on_addresses(double hosts_without_range) const {
  const uint32_t overflow =
      most_ports(shape_.range_size) - std::min(most_ports(shape_.range_size), shape_.range_size);
  double places = 0;
  for (uint32_t nth = 0; nth < pool_.size; ++nth) {
    if (is_drained(nth)) continue;
    const uint32_t shared = own_ports_on(nth);
    const uint32_t taken = plan_.ranges_on(nth) * overflow;
    if (taken > shared) return false;
    const uint32_t more_hosts = (shared - taken) / most_ports(0);
    places += more_hosts;
  }
  return hosts_without_range <= places;
}

void PoolReport::print() const {
  fmt::print("{} has {} {} with {} each.\n", header_of_pool(pool_.name), with_commas(pool_.size),
             pool_.size == 1 ? "address" : "addresses", count_of(shape_.port_count(), "port"));
  if (const uint32_t drained = pool_.size - open_addresses(); drained != 0)
    fmt::print("  Drained: {}, which the figures below leave out.\n", with_commas(drained));
  if (plan_.host_count() != 0) {
    print_ranges();
    print_overflow();
  } else if (shape_.block_size != 0) {
    fmt::print("  Blocks: {} of {}, {} on each address.\n", with_commas(open_blocks()),
               count_of(shape_.block_size, "port"), with_commas(shape_.most_blocks()));
  }
  if (pool_.nodes.size() > 1) print_share();
  if (shape_.block_size != 0 || pool_.max_ports_per_host) print_demand();
}

void PoolReport::print_share() const {
  fmt::print("  Nodes {} divide its free {}s, so this box gives out {}.\n",
             format_nodes(pool_.nodes), shape_.block_size == 0 ? "port" : "block",
             with_commas(shape_.block_size == 0 ? own_ports() : own_blocks()));
}

void PoolReport::print_ranges() const {
  const uint32_t used = (plan_.host_count() - 1) / shape_.most_ranges() + 1;
  fmt::print("  Fixed ranges: {} with {} each, up to {} on an address, on {}.\n",
             count_of(plan_.host_count(), "host"), count_of(shape_.range_size, "port"),
             with_commas(shape_.most_ranges()), addresses(0, used));
}

// Neighbouring addresses that are divided alike share a line.
void PoolReport::print_overflow() const {
  const auto kind_of = [&](uint32_t nth) {
    return std::pair{open_blocks_on(nth), plan_.ranges_on(nth) != 0};
  };
  uint64_t hosts_without = 0;
  for (uint32_t first = 0, end = 0; first < pool_.size; first = end) {
    const auto kind = kind_of(first);
    for (end = first; end < pool_.size && kind_of(end) == kind; ++end)
      hosts_without += kind.first == 0 ? plan_.ranges_on(end) : 0;
    if (kind.first == 0) continue;
    fmt::print("  Overflow: {} of {} on {}{}{}.\n", count_of(kind.first, "block"),
               count_of(shape_.block_size, "port"), end - first == 1 ? "" : "each of ",
               addresses(first, end - first), kind.second ? "" : ", for hosts without a range");
  }
  const uint32_t range = shape_.range_size;
  if (pool_.max_ports_per_host && most_ports(range) <= range) {
    fmt::print(
        "  No host with a range can overflow: max_ports_per_host leaves no room for a block.\n");
  } else if (hosts_without != 0) {
    fmt::print("  {} with a range cannot overflow: their own address has no block left.\n",
               count_of(hosts_without, "host"));
  }
}

void PoolReport::print_demand() const {
  if (follows_kernel_on(config_, Side::inside) && pool_.hosts.empty()) {
    fmt::print("  The number of its hosts depends on Linux's addresses and routes.\n");
    return;
  }
  const HostCounts hosts = count_users(config_, pool_);
  if (shape_.block_size != 0 && hosts.others != 0) {
    fmt::print("  First blocks: up to {} hosts{} for {}, {}.\n", rounded(hosts.others),
               plan_.host_count() == 0 ? "" : " without a range", count_of(own_blocks(), "block"),
               oversubscription(hosts.others, static_cast<double>(own_blocks())));
  }
  if (!pool_.max_ports_per_host) {
    fmt::print(
        "  With no max_ports_per_host, one host can take every free block of its address.\n");
    return;
  }
  const double wanted =
      hosts.deterministic * most_ports(shape_.range_size) + hosts.others * most_ports(0);
  const double there = static_cast<double>(own_ports()) +
                       hosts.deterministic * std::min(shape_.range_size, *pool_.max_ports_per_host);
  fmt::print("  Ports: up to {} hosts at the limit of {} need {} of {}, {}.\n",
             rounded(hosts.deterministic + hosts.others), with_commas(*pool_.max_ports_per_host),
             rounded(wanted), rounded(there),
             wanted <= there && !fits_on_addresses(hosts.others)
                 ? "oversubscribed only on some addresses"
                 : oversubscription(wanted, there));
}

void print_pools(const Config& config) {
  if (!config.nat) return;
  for (const AddressPool& pool : config.nat->pools) {
    if (!is_held_here(pool.nodes, config)) {
      fmt::print("{} is left to {} {}.\n", header_of_pool(pool.name),
                 pool.nodes.size() == 1 ? "node" : "nodes", format_nodes(pool.nodes));
    } else if (pool.port_block != 0 || pool.max_ports_per_host || pool.nodes.size() > 1) {
      PoolReport(config, pool).print();
    }
  }
}

void warn_of_bad_devices(const Config& config) {
  std::set<std::string_view> seen{""};
  for (const InterfaceId id : config.in_order) {
    const std::string& device = config[id].device;
    try {
      if (seen.insert(device).second) Device::parse(device, config[id].header(), name(side_of(id)));
    } catch (const Error& error) {
      warn(fmt::format("`run` will refuse this: {}", error.what()));
    }
  }
}

std::vector<std::string> words_of(const std::string& text) {
  std::istringstream words(text);
  return {std::istream_iterator<std::string>(words), std::istream_iterator<std::string>()};
}

class CheckCommand final : public Command {
 public:
  const char* name() const override { return "check"; }
  const char* summary() const override { return "Validate a rule file"; }

  void declare(Arguments& arguments) override {
    arguments.positional("RULES", rules_, "The rule file");
    arguments.flag("--print", print_, "Show it with every default filled in");
    arguments.flag("--host", host_, "Also say whether `run` could start on this machine");
    arguments.text("--eal", "ARGUMENTS", eal_, "With --host: what `run` will pass on to DPDK");
  }

  void run(Verbosity /*verbosity*/) override {
    if (eal_ && !host_) throw Error::bad_input("--eal needs --host");
    const Loaded rules = load_rules(rules_, host_ ? Purpose::run : Purpose::check);
    if (!host_) warn_of_bad_devices(*rules.config);
    const Policy policy(rules.config, rules.config->system.workers, Traffic::live);
    // The file alone is not judged by what is free now: an instance that runs it may hold the rest.
    require_memory(policy, host_ ? Memory::available_now : Memory::total);
    if (host_) require_ready_host(rules_, *rules.config, words_of(eal_.value_or("")));
    if (print_) {
      fmt::print("{}", print_config(*rules.whole));
      return;
    }
    const MemoryNeeds needs = Pipeline::memory_needs(policy);
    fmt::print("{}: ok, {}. Full flow tables take {}.\n", rules_, contents_in_brief(*rules.config),
               format_bytes(needs.at_start()));
    if (needs.pool_later != 0) {
      fmt::print("The pool takes memory only as its ports are used, and at most {}.\n",
                 format_bytes(needs.pool_later));
    }
    print_pools(*rules.whole);
    for (const std::string& note : rules.notes) fmt::print("{}\n", note);
    if (host_) fmt::print("This host is ready to run it.\n");
  }

 private:
  std::string rules_;
  std::optional<std::string> eal_;
  bool print_ = false;
  bool host_ = false;
};

}  // namespace

std::unique_ptr<Command> make_check_command() { return std::make_unique<CheckCommand>(); }

}  // namespace cuckoowall
