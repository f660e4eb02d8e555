#include "app/dataplane/kernel/taps.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/if_tun.h>
#include <linux/ip.h>
#include <sys/ioctl.h>
#include <sys/resource.h>

#include <algorithm>
#include <random>
#include <ranges>
#include <set>
#include <unordered_map>

namespace cuckoowall {
namespace {

using netlink::Link;
using netlink::LinkIndex;
using netlink::Request;

constexpr const char* kAlias = "cuckoowall";

bool is_ours(const Link& link) { return link.kind == "tun" && link.alias == kAlias; }

// Returns a file that is not open, with errno set, if it fails.
File attach(const std::string& name, int flags) {
  File file(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC));
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = static_cast<short>(IFF_TAP | IFF_NO_PI | flags);
  if (file.is_open() && ioctl(file.descriptor(), TUNSETIFF, &request) != 0) return File();
  return file;
}

[[noreturn]] void fail_to_attach(const std::string& name) {
  const int number = errno;
  std::string_view fix;
  if (number == EBUSY) fix = ". Another cuckoowall has it: stop that one, or choose another name";
  if (number == EPERM || number == EACCES) {
    fix = ". Run as root, or with CAP_NET_ADMIN and access to /dev/net/tun";
  }
  if (number == ENOENT || number == ENODEV) fix = ". /dev/net/tun is missing: run `modprobe tun`";
  if (number == EMFILE) fix = ". Each tap takes a file: raise `ulimit -Hn`, or LimitNOFILE";
  throw Error::failed(
      fmt::format("kernel = {}: cannot open the tap: {}{}", name, error_text(number), fix));
}

void check_names(const std::vector<TapSetup>& setups) {
  std::set<std::string_view> names;
  for (const TapSetup& setup : setups) {
    const std::string& name = setup.name;
    if (name.empty() || name.size() >= IFNAMSIZ || name == "." || name == ".." ||
        name.find_first_of("/:% \t\n") != std::string::npos) {
      throw Error::bad_input(fmt::format(
          "kernel = {}: Linux takes a name of 1 to 15 bytes without spaces, '/', ':' or '%'",
          name));
    }
    if (!names.insert(name).second) {
      throw Error::bad_input(fmt::format("kernel = {}: two interfaces have this name", name));
    }
  }
}

void allow_files(size_t taps) {
  constexpr size_t kOtherFiles = 1024;
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur >= 2 * taps + kOtherFiles) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

void apply_carrier(const Tap& tap) {
  int on = tap.has_carrier ? 1 : 0;
  ioctl(tap.file->descriptor(), TUNSETCARRIER, &on);
}

Request link_request(LinkIndex index, unsigned flags_to_set = 0) {
  return {RTM_NEWLINK, 0,
          ifinfomsg{.ifi_index = static_cast<int>(index),
                    .ifi_flags = flags_to_set,
                    .ifi_change = flags_to_set}};
}

// An address or a route that the box puts on a tap.
struct Item {
  enum class Kind : uint8_t { address, route };

  Kind kind;
  LinkIndex link;
  Address address;
  uint8_t length;
  std::optional<Address> gateway;
  uint32_t metric = 0;

  auto operator<=>(const Item&) const = default;

  Request addition() const {
    return request(RTM_NEWADDR, RTM_NEWROUTE, NLM_F_CREATE | NLM_F_APPEND);
  }
  Request removal() const { return request(RTM_DELADDR, RTM_DELROUTE, 0); }

  std::string describe() const {
    return fmt::format("the {} {}{}", kind == Kind::address ? "address" : "route to",
                       to_string(Prefix{address, length}),
                       gateway ? " via " + to_string(*gateway) : "");
  }

 private:
  Request request(uint16_t for_address, uint16_t for_route, uint16_t flags) const {
    return kind == Kind::address ? address_request(for_address, flags)
                                 : route_request(for_route, flags);
  }

  // The box uses the address whatever duplicate address detection might find, so Linux does too.
  Request address_request(uint16_t type, uint16_t flags) const {
    const bool is_ipv6 = address.family() == Family::ipv6;
    Request request(type, flags,
                    ifaddrmsg{.ifa_family = netlink::af(address.family()),
                              .ifa_prefixlen = length,
                              .ifa_flags = static_cast<uint8_t>(is_ipv6 ? IFA_F_NODAD : 0),
                              .ifa_index = link});
    request.put(IFA_LOCAL, address).put(IFA_ADDRESS, address).put(IFA_PROTO, kOwnProtocol);
    if (!is_ipv6 && length < 31) request.put(IFA_BROADCAST, Prefix{address, length}.last());
    return request;
  }

  Request route_request(uint16_t type, uint16_t flags) const {
    const uint8_t scope = gateway ? RT_SCOPE_UNIVERSE : RT_SCOPE_LINK;
    Request request(type, flags,
                    rtmsg{.rtm_family = netlink::af(address.family()),
                          .rtm_dst_len = length,
                          .rtm_table = RT_TABLE_MAIN,
                          .rtm_protocol = kOwnProtocol,
                          .rtm_scope = scope,
                          .rtm_type = RTN_UNICAST});
    request.put(RTA_DST, address).put(RTA_OIF, link).put(RTA_PRIORITY, metric);
    if (!gateway) return request;
    if (gateway->family() == address.family()) return request.put(RTA_GATEWAY, *gateway);
    struct Via {
      uint16_t family;
      Ipv6 address;
    };
    return request.put(RTA_VIA, Via{netlink::af(gateway->family()), gateway->v6()});
  }
};

// The addresses come first, in the file's order, since the routes need them.
std::vector<Item> items_of(const Tap& tap) {
  std::vector<Item> items;
  items.reserve(tap.setup.addresses.size() + tap.setup.routes.size());
  for (const Prefix& prefix : tap.setup.addresses) {
    items.push_back({Item::Kind::address, tap.index, prefix.address, prefix.length});
  }
  for (const TapRoute& route : tap.setup.routes) {
    items.push_back({Item::Kind::route, tap.index, route.destination.first(),
                     route.destination.length, route.gateway,
                     kOwnMetric + std::min(route.metric, ~kOwnMetric)});
  }
  return items;
}

}  // namespace

// One attempt to bring Linux to a list of setups. It first does all that can fail, and keeps the
// requests that would take it back. Unless `commit` is reached, the destructor sends those.
class Taps::Change {
 public:
  Change(netlink::Socket& socket, const ByInterface& old) : socket_(socket) {
    socket_.dump(netlink::list_links(), "Linux's interfaces", [&](const nlmsghdr& message) {
      if (const auto link = netlink::parse_link(message)) links_[link->name] = *link;
    });
    for (const Tap& tap : old | std::views::values) {
      const auto link = links_.find(tap.setup.name);
      if (link != links_.end() && link->second.index == tap.index) {
        held_[tap.setup.name] = &tap;
      } else {
        lost_.push_back(&tap);
      }
    }
  }

  ~Change() {
    try {
      for (const Request& request : undo_ | std::views::reverse) socket_.change(request);
      delete_links(made_);
    } catch (const std::exception& error) {
      warn(error.what());
    }
  }

  void open_taps(const std::vector<TapSetup>& setups) {
    for (const TapSetup& setup : setups) {
      const auto link = links_.find(setup.name);
      if (link == links_.end() || is_ours(link->second) || held_.contains(setup.name)) continue;
      throw Error::bad_input(fmt::format(
          "kernel = {0}: Linux already has an interface {0}, which cuckoowall did not make. Choose "
          "another name, or remove it with `ip link delete {0}`",
          setup.name));
    }
    for (const TapSetup& setup : setups) open_tap(setup);
  }

  void read_own_items() {
    socket_.dump(netlink::list_addresses(), "Linux's addresses", [&](const nlmsghdr& message) {
      const auto found = netlink::parse_address(message);
      if (!found || found->protocol != kOwnProtocol) return;
      stale_.insert(
          {Item::Kind::address, found->link, found->prefix.address, found->prefix.length});
    });
    const auto note_route = [&](const nlmsghdr& message) {
      const auto route = netlink::parse_route(message);
      if (!route || route->protocol != kOwnProtocol) return;
      for (const netlink::NextHop& hop : route->hops) {
        stale_.insert({Item::Kind::route, hop.link, route->prefix.address, route->prefix.length,
                       hop.gateway, route->metric});
      }
    };
    socket_.dump(netlink::list_routes(Family::ipv4, kOwnProtocol), "Linux's routes", note_route);
    socket_.dump(netlink::list_routes(Family::ipv6, kOwnProtocol), "Linux's routes", note_route);
  }

  // New addresses come before old ones go. A tap without any would lose the daemons' routes.
  void add_items() {
    for (const Tap& tap : taps_ | std::views::values) {
      for (const Item& item : items_of(tap)) {
        if (stale_.erase(item) == 0) add(tap, item);
      }
    }
  }

  ByInterface commit() {
    undo_.clear();
    made_.clear();
    std::set<LinkIndex> kept;
    for (const Tap& tap : taps_ | std::views::values) {
      if (held_.erase(tap.setup.name) == 0) ioctl(tap.file->descriptor(), TUNSETPERSIST, 1);
      kept.insert(tap.index);
    }
    remove_stale_items(kept);
    std::vector<LinkIndex> dropped;
    dropped.reserve(held_.size());
    for (const Tap* tap : held_ | std::views::values) dropped.push_back(tap->index);
    delete_links(dropped);
    // One that was renamed, or moved to another namespace, goes when its file is closed.
    for (const Tap* tap : lost_) ioctl(tap->file->descriptor(), TUNSETPERSIST, 0);
    return std::move(taps_);
  }

 private:
  void require(const Tap& tap, const Request& request, std::string_view what) {
    if (socket_.change(request) != 0) fail(tap, what);
  }

  [[noreturn]] void fail(const Tap& tap, std::string_view what) const {
    throw Error::failed(fmt::format("kernel = {}: Linux refuses {}: {}", tap.setup.name, what,
                                    socket_.error_words()));
  }

  void open_tap(const TapSetup& setup) {
    Tap& tap = taps_[setup.interface];
    const auto link = links_.find(setup.name);
    const bool is_new = link == links_.end();
    if (const auto held = held_.find(setup.name); held != held_.end()) {
      tap = *held->second;
    } else {
      File file = attach(setup.name, is_new ? IFF_TUN_EXCL : 0);
      if (!file.is_open()) fail_to_attach(setup.name);
      tap.file = std::make_shared<const File>(std::move(file));
      tap.index = is_new ? if_nametoindex(setup.name.c_str()) : link->second.index;
    }
    const TapSetup before = std::exchange(tap.setup, setup);
    if (is_new) return set_up_new(tap);

    // An MTU or MAC address that a daemon has set stays until the box's own changes.
    if (link->second.mtu != setup.mtu && (before.name.empty() || before.mtu != setup.mtu)) {
      set_mtu(tap);
      undo_.push_back(link_request(tap.index).put(IFLA_MTU, link->second.mtu));
    }
    if (link->second.mac != setup.mac && before.mac != setup.mac) {
      set_mac(tap);
      undo_.push_back(link_request(tap.index).put(IFLA_ADDRESS, link->second.mac));
    }
    if (!link->second.is_up()) down_.insert(tap.index);
  }

  void set_mtu(const Tap& tap) {
    require(tap, link_request(tap.index).put(IFLA_MTU, tap.setup.mtu),
            fmt::format("the MTU {}", tap.setup.mtu));
  }

  void set_mac(const Tap& tap) {
    require(tap, link_request(tap.index).put(IFLA_ADDRESS, tap.setup.mac), "the MAC address");
  }

  void set_up_new(const Tap& tap) {
    made_.push_back(tap.index);
    set_mtu(tap);
    set_mac(tap);
    // Without promote_secondaries, removing the box's address would remove a daemon's beside it.
    Request request = link_request(tap.index, IFF_UP);
    request.put_text(IFLA_IFALIAS, kAlias).nest(IFLA_AF_SPEC, [&] {
      request.nest(AF_INET, [&] {
        request.nest(IFLA_INET_CONF, [&] { request.put(IPV4_DEVCONF_PROMOTE_SECONDARIES, 1U); });
      });
    });
    require(tap, request, "to bring the tap up");
  }

  void add(const Tap& tap, const Item& item) {
    if (item.kind == Item::Kind::route && down_.contains(tap.index)) return;  // until `repair`
    if (item.kind == Item::Kind::address && item.address.family() == Family::ipv6) {
      remove_with_other_length(item);
    }
    const int error = socket_.change(item.addition());
    if (error == 0) undo_.push_back(item.removal());
    if (error != 0 && error != EEXIST) fail(tap, item.describe());
  }

  // Linux cannot have one IPv6 address with two lengths.
  void remove_with_other_length(const Item& item) {
    const auto old = stale_.lower_bound({item.kind, item.link, item.address, 0});
    if (old == stale_.end() || old->link != item.link || old->kind != item.kind ||
        old->address != item.address) {
      return;
    }
    if (socket_.change(old->removal()) == 0) undo_.push_back(old->addition());
    stale_.erase(old);
  }

  // A tap that an earlier run left behind is cleared too, or its subnet would shadow the new tap's.
  // If it can be attached, then no other box is using it.
  void remove_stale_items(std::set<LinkIndex> links) {
    std::set<LinkIndex> with_items;
    for (const Item& item : stale_) with_items.insert(item.link);
    for (const Link& link : links_ | std::views::values) {
      if (!is_ours(link) || !with_items.contains(link.index) || links.contains(link.index))
        continue;
      if (attach(link.name, 0).is_open()) links.insert(link.index);
    }
    for (const Item& item : stale_ | std::views::reverse) {
      if (links.contains(item.link)) socket_.change(item.removal());
    }
  }

  // Linux takes some 20 ms to delete a link, and hardly longer for a whole group.
  void delete_links(const std::vector<LinkIndex>& links) {
    if (links.empty()) return;
    const uint32_t group = std::random_device()() >> 2 | 1U << 30;
    for (const LinkIndex index : links) socket_.change(link_request(index).put(IFLA_GROUP, group));
    socket_.change(Request(RTM_DELLINK, 0, ifinfomsg{}).put(IFLA_GROUP, group));
  }

  netlink::Socket& socket_;
  std::unordered_map<std::string, Link> links_;
  std::unordered_map<std::string, const Tap*> held_;  // the old taps that are still there
  std::vector<const Tap*> lost_;
  std::set<LinkIndex> down_;
  std::set<Item> stale_;  // what Linux has from the box, less what is found to be wanted
  ByInterface taps_;
  std::vector<LinkIndex> made_;
  std::vector<Request> undo_;
};

void Taps::configure(const std::vector<TapSetup>& setups) {
  check_names(setups);
  allow_files(setups.size());
  Change change(requests_, taps_);
  change.open_taps(setups);
  change.read_own_items();
  change.add_items();
  const ByInterface old = std::exchange(taps_, change.commit());
  for (const auto& [interface, tap] : old) set_carrier(interface, tap.has_carrier);
}

size_t Taps::repair() {
  // Setting a link down removes its routes and its IPv6 addresses.
  const netlink::Visit note = [&](const nlmsghdr& message) {
    const auto link = netlink::parse_link(message);
    if (!link || !is_ours(*link)) return;
    const bool came_up =
        link->is_up() &&
        (netlink::read_as<ifinfomsg>(netlink::payload_of(message)).ifi_change & IFF_UP) != 0;
    if (came_up || message.nlmsg_type == RTM_DELLINK) needs_repair_ = true;
  };
  using News = netlink::Socket::News;
  for (News news{}; (news = news_.read_news(note)) != News::none;) {
    if (news == News::overflow) needs_repair_ = true;
  }
  if (!needs_repair_) return 0;

  const ByInterface old = taps_;
  std::vector<TapSetup> setups;
  setups.reserve(old.size());
  for (const Tap& tap : old | std::views::values) setups.push_back(tap.setup);
  try {
    configure(setups);
  } catch (const Error& error) {
    if (std::exchange(last_complaint_, error.what()) != error.what()) warn(error.what());
    return 0;
  }
  needs_repair_ = false;
  last_complaint_.clear();
  return std::ranges::count_if(
      old, [&](const auto& tap) { return taps_.at(tap.first).file != tap.second.file; });
}

void Taps::set_carrier(InterfaceId interface, bool has_link) {
  const auto found = taps_.find(interface);
  if (found == taps_.end() || found->second.has_carrier == has_link) return;
  found->second.has_carrier = has_link;
  if (!has_link) {
    // Linux may take a second to tell its daemons of a lost carrier, but tells them of this at
    // once. The carrier's return undoes it.
    constexpr uint8_t kDormant = 5;  // IF_OPER_DORMANT, whose header clashes with <net/if.h>
    requests_.change(link_request(found->second.index).put(IFLA_OPERSTATE, kDormant));
  }
  apply_carrier(found->second);
}

}  // namespace cuckoowall
