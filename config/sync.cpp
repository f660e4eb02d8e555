// State sync in the rule file: [sync], its key, and which boxes hold each pool.

#include <fmt/format.h>

#include <algorithm>
#include <set>
#include <system_error>
#include <utility>

#include "config/draft.h"
#include "config/fields.h"
#include "config/network.h"
#include "config/pool_use.h"
#include "config/set_algebra.h"
#include "config/sync_key.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

constexpr size_t kShortestKey = 32;
constexpr size_t kLargestKeyFile = size_t{1} << 20;

std::string key_in(const std::string& bytes) {
  std::string text;
  try {
    text = decode_text(bytes);
  } catch (const FileError&) {
    return bytes;  // random bytes make a good key too, and no editor has touched them
  }
  std::string key;
  size_t length = 0;  // up to the last character that is not white space
  for (std::string_view rest = text; !rest.empty();) {
    const std::string_view line = take_line(rest);
    const std::string_view words = trimmed(line);
    if (!words.empty()) length = key.size() + (words.data() - line.data()) + words.size();
    if (length != 0) key.append(line).push_back('\n');
  }
  key.resize(length);
  return std::string(trimmed(key));
}

void check_endpoints(const Draft& draft, Report& report) {
  const SyncConfig& sync = draft.sync;
  const Origin& origin = draft.origins.sync;
  if (!origin.is_set("listen")) return;
  if (std::ranges::count(sync.peers, sync.listen) != 0) {
    report.error(origin.line("peers"),
                 fmt::format("peers: {} is this box's own listen; list only the other boxes",
                             to_string(sync.listen)));
  }
  if (draft.config.metrics == sync.listen) {
    report.live_error(origin.line("listen"),
                      fmt::format("listen: [metrics] listens on {} too; choose another port",
                                  to_string(sync.listen)));
  }
}

// Gives a section's `nodes` their default. `inherited` is for a section without the key.
void fill_nodes(PortKeys& keys, const Origin& origin, NodeSet inherited, const Draft& draft,
                Report& report) {
  if (!draft.origins.sync.exists()) {
    if (origin.is_set("nodes")) {
      report.error(origin.line("nodes"),
                   "nodes: only boxes that share flows have numbers; add a [sync] section, or "
                   "remove the line");
    }
  } else if (origin.find("nodes") == nullptr) {
    keys.nodes = inherited;
  } else if (keys.nodes.empty()) {
    keys.nodes = NodeSet::first(draft.sync.peers.size() + 1);
  }
}

bool may_have_pool_of_nat(const Draft& draft) {
  const Config& config = draft.config;
  return draft.origins.nat.is_set("pool") ||
         std::ranges::any_of(config.in_order, [&](InterfaceId id) {
           return side_of(id) == Side::outside &&
                  (config[id].follows_kernel || !routable_v4_of(config[id]).empty());
         });
}

// The first section whose pool has the default `nodes`, or nothing.
std::string section_without_nodes(const Draft& draft) {
  const Origin& nat = draft.origins.nat;
  for (const PoolDraft& pool : draft.pools) {
    if ((pool.origin.find("nodes") != nullptr ? pool.origin : nat).is_absent("nodes"))
      return header_of_pool(pool.name);
  }
  const bool has_nat = nat.exists() || draft.origins.nat64.exists() || !draft.pools.empty();
  return has_nat && nat.is_absent("nodes") && may_have_pool_of_nat(draft) ? "[nat]" : "";
}

void require_place_in_default_nodes(const Draft& draft, Report& report) {
  const size_t boxes = draft.sync.peers.size() + 1;
  if (draft.sync.node <= boxes || !draft.origins.sync.is_sound()) return;
  const std::string section = section_without_nodes(draft);
  if (section.empty()) return;
  report.error(draft.origins.sync.line("node"),
               fmt::format("node: {0} is not among nodes 1 to {1}, which hold a pool that lists "
                           "none; number the boxes from 1 to {1}, or write nodes = ... in {2}",
                           draft.sync.node, boxes, section));
}

bool is_used_beside_named_pools(const Config& config) {
  AddressSet hosts = without(translated(possible_hosts(config), config), static_hosts(config));
  bool has_named = false;
  for (const AddressPool& pool : config.nat->pools) {
    if (pool.name.empty()) continue;
    has_named = true;
    hosts = without(hosts, hosts_of(pool));
  }
  // Beside named pools, only hosts that the file lists are worth a warning.
  return has_named ? intersects(hosts, config.networks) : !hosts.empty();
}

}  // namespace

std::string read_sync_key(const std::filesystem::path& file) {
  const auto refusal = [&](std::string_view what) {
    return FileError(fmt::format(
        "{} {}; make a key with `openssl rand -hex 32`, and give every box the same one",
        escaped(file.native()), what));
  };
  std::string key;
  try {
    key = key_in(read_bytes(file, kLargestKeyFile, Pipes::refuse));
  } catch (const FileError& error) {
    throw refusal(error.what());
  }
  if (key.size() < kShortestKey)
    throw refusal(
        fmt::format("holds {} of the {} bytes that a key needs", key.size(), kShortestKey));
  return key;
}

void check_sync_key(const Draft& draft, Report& report) {
  const bool needs_key = report.purpose() == Purpose::check || report.purpose() == Purpose::run;
  if (!needs_key || !draft.origins.sync.is_set("key_file")) return;
  const std::filesystem::path& file = draft.sync.key_file;
  const uint32_t line = draft.origins.sync.line("key_file");
  try {
    read_sync_key(file);
  } catch (const FileError& error) {
    return report.live_error(line, fmt::format("key_file: {}", error.what()));
  }
  using std::filesystem::perms;
  std::error_code error;
  const perms mode = std::filesystem::status(file, error).permissions();
  if (error || (mode & perms::others_read) == perms::none) return;
  report.warning(line, fmt::format("key_file: every user can read {}, and the key lets its holder "
                                   "open flows; run `chmod o-r` on it",
                                   file.native()));
}

void finish_sync(Draft& draft, Report& report) {
  fill_nodes(draft.nat_keys, draft.origins.nat, NodeSet::first(draft.sync.peers.size() + 1), draft,
             report);
  for (PoolDraft& pool : draft.pools)
    fill_nodes(pool.keys, pool.origin, draft.nat_keys.nodes, draft, report);
  if (!draft.origins.sync.exists()) return;
  draft.config.sync = draft.sync;
  check_endpoints(draft, report);
  require_place_in_default_nodes(draft, report);
}

void warn_of_poor_sync(const Draft& draft, Report& report) {
  const Config& config = draft.config;
  if (!config.sync || !config.nat) return;
  const auto check_reach = [&](NodeSet nodes, const Origin& origin) {
    const size_t peers = config.sync->peers.size();
    if (!origin.is_set("nodes") || !is_held_here(nodes, config) || nodes.size() <= peers + 1)
      return;
    report.warning(origin.line("nodes"),
                   fmt::format("nodes lists {} other boxes and [sync] peers only {}, so some get "
                               "none of this box's flows; add them to peers",
                               nodes.size() - 1, peers));
  };
  const NodeSet nodes = config.nat->nodes;
  check_reach(nodes, draft.origins.nat);
  for (const PoolDraft& pool : draft.pools) check_reach(pool.keys.nodes, pool.origin);

  if (config.nat->has_default_pool && may_have_pool_of_nat(draft) && nodes.size() > 1 &&
      is_held_here(nodes, config) && is_used_beside_named_pools(config)) {
    report.warning(draft.origins.nat.line(),
                   "[nat] lists no pool, so hosts get this box's own address, which no peer can "
                   "take over; write pool = ADDRESS, with an address that moves between the boxes");
  }
}

std::shared_ptr<const Config> without_others_pools(std::shared_ptr<const Config> file) {
  const auto is_ours = [&](const AddressPool& pool) { return is_held_here(pool.nodes, *file); };
  if (!file->nat || std::ranges::all_of(file->nat->pools, is_ours)) return file;
  auto config = std::make_shared<Config>(*file);
  NatConfig& nat = *config->nat;
  nat.pool.clear();
  nat.pools.clear();
  std::set<Address> remote;
  for (AddressPool pool : file->nat->pools) {
    const std::span<const Ipv4> addresses = addresses_of(*file->nat, pool);
    if (!is_ours(pool)) {
      remote.insert(addresses.begin(), addresses.end());
      continue;
    }
    pool.first = static_cast<uint32_t>(nat.pool.size());
    nat.pool.insert(nat.pool.end(), addresses.begin(), addresses.end());
    nat.pools.push_back(std::move(pool));
  }
  std::erase_if(config->forwards, [&](const Forward& forward) {
    return !forward.follows_outside && remote.contains(forward.external);
  });
  add_helper_addresses(*config);
  return config;
}

}  // namespace cuckoowall
