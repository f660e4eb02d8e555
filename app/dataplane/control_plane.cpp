#include "app/dataplane/control_plane.h"

#include <fmt/format.h>
#include <poll.h>
#include <pthread.h>

#include "app/dataplane/kernel/listening_ports.h"
#include "app/support/error.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

constexpr auto kLongestStep = 20ms;
constexpr auto kIdleStep = 50ms;
constexpr auto kWatchPeriod = 500ms;
constexpr auto kPolicyPause = 200ms;  // addresses often change in bunches

// A start waits this long for a large table. After that the rest loads under traffic.
constexpr auto kLongestFirstLoad = 5s;

// The worker that has the flow of a frame from Linux.
KernelPath::WorkerFor worker_by(const Steering& steering) {
  return [steering](ConstBytes frame) -> uint32_t {
    View view;  // which only reads
    const Bytes bytes(const_cast<uint8_t*>(frame.data()), frame.size());
    if (parse(bytes, frame.size(), view) != ParseStatus::ok) return 0;
    return visit_address(view.source(), [&]<class Ip>(Ip source) {
      return steering.owner_of(source, view.ip<Ip>().destination);
    });
  };
}

// Where the rule file gives an interface its addresses and routes, Linux gets them too.
std::vector<TapSetup> tap_setups(const Config& config, const LinkPlan& plan) {
  std::map<InterfaceId, TapSetup> taps;
  for (const InterfaceId id : config.in_order) {
    const InterfaceConfig& link = config[id];
    if (link.kernel.empty()) continue;
    TapSetup& tap = taps[id] = {id, link.kernel, plan[id].mac, link.mtu, link.vlan, link.addresses};
    if (link.gateway_v4) tap.routes.push_back({{Ipv4{}, 0}, *link.gateway_v4, link.metric});
    if (link.gateway_v6) tap.routes.push_back({{Ipv6{}, 0}, *link.gateway_v6, link.metric});
  }
  for (const RouteConfig& route : config.routes) {
    for (const Path& path : route.paths) {
      const auto tap = taps.find(path.interface);
      if (path.kind != Path::Kind::forward || tap == taps.end() ||
          config[path.interface].follows_kernel)
        continue;
      for (const Prefix& destination : route.destinations) {
        if (path.gateway && path.gateway->family() != destination.address.family()) continue;
        tap->second.routes.push_back({destination, path.gateway, path.metric});
      }
    }
  }
  std::vector<TapSetup> setups;
  setups.reserve(taps.size());
  for (auto& [id, tap] : taps) setups.push_back(std::move(tap));
  return setups;
}

PortSet as_port_set(const std::bitset<65536>& ports) {
  std::vector<PortRange> ranges;
  for (uint32_t port = 0; port < ports.size(); ++port) {
    if (ports[port]) ranges.push_back({static_cast<uint16_t>(port), static_cast<uint16_t>(port)});
  }
  return PortSet(std::move(ranges));
}

bool is_link_local(const KernelAddress& held) {
  return held.prefix.address.family() == Family::ipv6 && held.prefix.address.v6().is_link_local();
}

}  // namespace

ControlPlane::ControlPlane(const std::shared_ptr<const Policy>& from_file,
                           std::vector<Attachment> attachments, std::deque<WorkerThread>& threads,
                           FilterSetter set_filters)
    : attachments_(std::move(attachments)),
      threads_(threads),
      set_filters_(std::move(set_filters)),
      taps_(from_file->steering().workers(), worker_by(from_file->steering())),
      links_up_(attachments_.size(), true) {
  follow_file(from_file);
  const Deadline deadline = deadline_in(kLongestFirstLoad);
  while (mirror_ && !mirror_->is_synced() && !has_passed(deadline)) {
    pollfd netlink{.fd = mirror_->descriptor(), .events = POLLIN};
    poll(&netlink, 1, kIdleStep.count());
    mirror_->work(kLongestStep);
  }
  read_addresses(Clock::now());
  install_policy();
  watch_linux();
  install_routes();
}

std::shared_ptr<const Policy> ControlPlane::policy() const {
  const std::lock_guard guard(in_force_mutex_);
  return policy_;
}

std::shared_ptr<const LinkPlan> ControlPlane::plan() const {
  const std::lock_guard guard(in_force_mutex_);
  return plan_;
}

std::shared_ptr<const Routes> ControlPlane::routes() const {
  const std::lock_guard guard(in_force_mutex_);
  return routes_;
}

// ---- What other threads ask for

// While a table loads, the thread would take the mutex back before a waiter had woken.
std::unique_lock<std::mutex> ControlPlane::lock() {
  ++waiting_;
  std::unique_lock guard(mutex_);
  --waiting_;
  return guard;
}

void ControlPlane::reload(const std::shared_ptr<const Policy>& from_file) {
  const auto guard = lock();
  const std::shared_ptr<const Policy> before = from_file_;
  follow_file(from_file);
  try {
    read_addresses(Clock::now());
    install_policy();
  } catch (...) {
    follow_file(before);
    table_.configure(policy_->config(), Traffic::live);
    throw;
  }
  install_routes();
}

void ControlPlane::expect_addresses(std::span<const Ipv4> addresses) {
  const auto guard = lock();
  if (!from_file_->config().follows_kernel()) return;
  for (const Ipv4 address : addresses) {
    if (policy_->find_public(address) == nullptr) lost_.add(address, Clock::now());
  }
  read_addresses(Clock::now());
  if (addresses_ != in_policy_) install_policy();
}

void ControlPlane::set_link(PortId port, bool is_up) {
  const auto guard = lock();
  if (links_up_[port] == is_up) return;
  links_up_[port] = is_up;
  update_dead();
  install_routes();
}

std::vector<ListedRoute> ControlPlane::list_routes(const std::optional<Prefix>& after,
                                                   size_t most) {
  const auto guard = lock();
  return plan_->is_router ? table_.list(after, most) : std::vector<ListedRoute>();
}

RoutingStats ControlPlane::stats() const {
  const std::lock_guard guard(in_force_mutex_);
  RoutingStats stats = stats_;
  stats.taps = taps_.counters();
  return stats;
}

// ---- The thread

void ControlPlane::start() {
  thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
}

void ControlPlane::run(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "cuckoowall-rout");
  pollfd netlink{.fd = -1, .events = POLLIN};
  while (!stop.stop_requested()) {
    while (waiting_ != 0) std::this_thread::sleep_for(100us);
    std::unique_lock guard(mutex_);
    try {
      step(Clock::now());
    } catch (const std::exception& trouble) {
      // Traffic goes on by what is in force, and the next step tries again.
      warn_once(fmt::format("cannot follow Linux and the links: {}", trouble.what()));
    }
    if (mirror_) netlink.fd = mirror_->descriptor();
    guard.unlock();
    poll(&netlink, 1, kIdleStep.count());
  }
}

void ControlPlane::step(Clock::time_point now) {
  if (mirror_) mirror_->work(kLongestStep);
  read_addresses(now);
  if (mirror_ && from_file_->config().sync) {
    read_virtual_addresses();
    if (is_plan_stale_) install_plan();  // a takeover must not wait while a policy is compiled
  }
  if (now >= next_watch_) {
    next_watch_ = now + kWatchPeriod;
    watch_linux();
  }
  if (now >= next_probes_) {
    next_probes_ = now + 1s;
    probe_gateways();
    if (plan_->is_router) watch_limits(now);
  }
  // A new policy must wait for the last one's recheck, which the workers would otherwise finish in
  // one go. The link layer need not wait: a new master must take its virtual MAC address at once.
  if (addresses_ != in_policy_ && now >= next_policy_ && !is_rechecking()) {
    install_policy();
    next_policy_ = Clock::now() + kPolicyPause;
  }
  if (is_plan_stale_) install_plan();
  install_routes();
}

void ControlPlane::set_route(const Prefix& prefix, std::span<const Path> paths) {
  table_.learn(prefix, paths);
}

// ---- Policy, plan and routes

void ControlPlane::follow_file(const std::shared_ptr<const Policy>& from_file) {
  const Config& config = from_file->config();
  if (!mirror_ && config.has_kernel()) mirror_.emplace(static_cast<RouteListener&>(*this));
  taps_.configure(tap_setups(config, LinkPlan(config, attachments_)));
  MirroredTaps mirrored;
  for (const InterfaceConfig& link : config.interfaces) {
    if (!link.kernel.empty()) mirrored[link.kernel] = {link.id, link.follows_kernel};
  }
  if (mirror_) mirror_->follow(mirrored);
  from_file_ = from_file;
  addresses_version_ = 0;
}

void ControlPlane::read_addresses(Clock::time_point now) {
  if (!mirror_) return;
  const Config& config = from_file_->config();
  if (std::exchange(addresses_version_, mirror_->addresses_version()) !=
      mirror_->addresses_version()) {
    addresses_.held = mirror_->addresses();
    std::erase_if(addresses_.held, is_link_local);  // they matter only to the link layer
    std::set<Address> public_ones;
    for (const KernelAddress& held : addresses_.held) {
      const Address& address = held.prefix.address;
      if (!held.interface || side_of(*held.interface) == Side::inside ||
          address.family() != Family::ipv4)
        continue;
      if (config[*held.interface].follows_kernel) public_ones.insert(address);
      // If the rule file lists it too, it is one that moves between boxes.
      if (from_file_->find_public(address.v4()) != nullptr) left_to_linux_.insert(address);
    }
    lost_.note_held(public_ones, now);
    is_plan_stale_ = true;
  }
  addresses_.lingering = lost_.lingering(now, config.timeouts.address_grace);
}

// An address counts only if VRRP has advertised it, since a standby may hold any other.
void ControlPlane::read_virtual_addresses() {
  std::set<Address> advertised;
  for (const VirtualAddress& moving : taps_.virtual_addresses()) advertised.emplace(moving.address);
  std::vector<KernelAddress> held = addresses_.held;
  std::erase_if(held, [&](const KernelAddress& one) {
    return !one.interface || !advertised.contains(one.prefix.address);
  });
  is_plan_stale_ |= held != virtual_addresses_;
  virtual_addresses_ = std::move(held);
}

std::shared_ptr<const Config> ControlPlane::resolved_config() const {
  const Config& config = from_file_->config();
  if (!config.has_kernel()) return {from_file_, &config};
  return std::make_shared<Config>(
      with_kernel_addresses(config, mirror_->addresses(), addresses_.lingering));
}

// All that can fail comes before the first worker is changed.
void ControlPlane::install_policy() {
  const std::shared_ptr<const Policy> policy =
      from_file_->config().has_kernel()
          ? std::make_shared<Policy>(resolved_config(), from_file_->steering().workers(),
                                     Traffic::live)
          : from_file_;
  const auto plan = std::make_shared<const LinkPlan>(policy->config(), attachments_, left_to_linux_,
                                                     virtual_addresses_);
  table_.configure(policy->config(), Traffic::live);
  const std::shared_ptr<const Routes> routes = table_.snapshot();
  std::vector<std::shared_ptr<Pipeline::Reload>> reloads;
  reloads.reserve(threads_.size());
  for (WorkerThread& thread : threads_) reloads.push_back(thread.prepare(policy, routes));

  set_filters_(*plan);
  for (size_t index = 0; index < threads_.size(); ++index) {
    std::shared_ptr<const LinkPlan> exchanged = plan;
    threads_[index].call([&](Worker& worker) { worker.reload(*reloads[index], exchanged); });
  }
  in_policy_ = addresses_;
  is_plan_stale_ = false;
  {
    const std::lock_guard guard(in_force_mutex_);
    policy_ = policy;
    plan_ = plan;
    routes_ = routes;
  }
  update_dead();
}

void ControlPlane::install_plan() {
  const auto plan = std::make_shared<const LinkPlan>(*resolved_config(), attachments_,
                                                     left_to_linux_, virtual_addresses_);
  set_filters_(*plan);
  for (WorkerThread& thread : threads_) {
    std::shared_ptr<const LinkPlan> exchanged = plan;
    thread.call([&](Worker& worker) { worker.swap_plan(exchanged); });
  }
  is_plan_stale_ = false;
  const std::lock_guard guard(in_force_mutex_);
  plan_ = plan;
}

void ControlPlane::install_routes() {
  std::shared_ptr<const Routes> routes = routes_;
  if (table_.has_changed()) {
    routes = table_.snapshot();
    for (WorkerThread& thread : threads_) {
      std::shared_ptr<const Routes> exchanged = routes;
      thread.call([&](Worker& worker) { worker.swap_routes(exchanged); });
    }
  }
  const std::lock_guard guard(in_force_mutex_);
  routes_.swap(routes);
  stats_ = {.routes = plan_->is_router ? table_.size() : 0,
            .dead_gateways = dead_gateways_.size(),
            .neighbours_crowded_out = crowded_out_,
            .netlink = mirror_ ? mirror_->counters() : KernelMirrorCounters{}};
}

bool ControlPlane::is_rechecking() {
  bool busy = false;
  for (WorkerThread& thread : threads_) {
    thread.call([&](Worker& worker) { busy |= worker.pipeline().is_rechecking(); });
  }
  return busy;
}

// ---- What sends no message, and must be asked

void ControlPlane::watch_linux() {
  if (!from_file_->config().has_kernel()) return table_.set_listening({});
  taps_.repair();
  for (const VirtualAddress& moving : taps_.virtual_addresses()) {
    if (from_file_->find_public(moving.address) == nullptr) continue;
    is_plan_stale_ |= left_to_linux_.insert(moving.address).second;
  }
  if (policy_->own_pool_addresses().empty()) return table_.set_listening({});
  try {
    const ListeningPorts ports = listening_ports();
    table_.set_listening({as_port_set(ports.tcp), as_port_set(ports.udp)});
  } catch (const Error& error) {
    warn_once(fmt::format("{}; of the pool's ports, Linux keeps only those that local rules name",
                          error.what()));
  }
}

void ControlPlane::warn_once(const std::string& warning) {
  if (std::exchange(last_warning_, warning) != warning) warn(warning);
}

// Each warning is repeated at most every ten minutes.
void ControlPlane::watch_limits(Clock::time_point now) {
  for (WorkerThread& thread : threads_) {
    thread.call([&](Worker& worker) {
      crowded_out_ = std::max(crowded_out_, worker.neighbours_crowded_out());
    });
  }
  const auto warn_if_grown = [&](Overflow& overflow, uint64_t count, const std::string& warning) {
    if (count == overflow.count || now < overflow.quiet_until) return;
    overflow = {count, now + 10min};
    warn(warning);
  };
  warn_if_grown(too_many_routes_, mirror_ ? mirror_->counters().refused : 0,
                fmt::format("Linux has more than {} prefixes of one IP version; the others are "
                            "left out until there is room, "
                            "and their traffic follows shorter prefixes",
                            KernelMirror::kMostPrefixes));
  warn_if_grown(too_many_neighbours_, crowded_out_,
                "the neighbour cache is too full to keep every host, so some are asked for again; "
                "it holds up to 65,536 IPv4 and 16,384 IPv6 hosts a side");
}

void ControlPlane::probe_gateways() {
  std::vector<Neighbour> watched;
  if (policy_->config().uses_routing && plan_->is_router)
    watched = GatewayMonitor::worth_watching(*routes_);
  std::map<Neighbour, bool> answered;
  for (size_t done = 0; done < watched.size(); done += kBurstSize) {
    const auto some = std::span(watched).subspan(done, std::min(kBurstSize, watched.size() - done));
    std::array<bool, kBurstSize> answers{};
    threads_.front().call([&](Worker& worker) {
      for (size_t i = 0; i < some.size(); ++i) answers[i] = worker.check_gateway(some[i]);
    });
    for (size_t i = 0; i < some.size(); ++i) answered[some[i]] = answers[i];
  }
  gateways_.note_round(answered);
  const std::set<Neighbour> before = std::exchange(dead_gateways_, gateways_.dead());
  if (before == dead_gateways_) return;
  for (const auto& [gateway, has_answered] : answered) {
    if (before.contains(gateway) == dead_gateways_.contains(gateway)) continue;
    print_message(fmt::format(
        "cuckoowall: {}: gateway {} {}", policy_->config()[gateway.interface].name,
        to_string(*gateway.gateway), has_answered ? "answers again" : "does not answer"));
  }
  update_dead();
}

void ControlPlane::update_dead() {
  std::set<Neighbour> dead = dead_gateways_;
  for (const InterfaceId id : plan_->in_order) {
    const bool is_up = links_up_[(*plan_)[id].port];
    if (!is_up) dead.insert({id});
    taps_.set_carrier(id, is_up);
  }
  table_.set_dead(std::move(dead));
}

}  // namespace cuckoowall
