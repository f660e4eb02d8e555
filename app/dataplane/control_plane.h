#pragma once

// Keeps the workers in step with the rule file, with Linux and with the links. It has one thread,
// and whatever it works out reaches the workers as one of three immutable things:
//
//   rule file ---------+-> Policy    every flow is rechecked
//   Linux's addresses -+-> LinkPlan  which frames the box takes, and what it answers ARP for
//   Linux's routes ----+-> Routes    no flow is rechecked
//   links, gateways ---+

#include <functional>
#include <memory>
#include <mutex>
#include <thread>

#include "app/dataplane/link/gateway_monitor.h"
#include "app/dataplane/lost_addresses.h"
#include "app/dataplane/reports.h"
#include "app/dataplane/worker_thread.h"

namespace cuckoowall {

class ControlPlane final : private RouteListener {
 public:
  using FilterSetter = std::function<void(const LinkPlan&)>;

  // Makes the taps, and reads what Linux has. Throws an Error. `threads` may still be empty, and
  // must have every worker before anything but the next four functions is called.
  ControlPlane(const std::shared_ptr<const Policy>& from_file, std::vector<Attachment> attachments,
               std::deque<WorkerThread>& threads, FilterSetter set_filters);

  // What is in force. The policy is the rule file's, with Linux's addresses in it.
  std::shared_ptr<const Policy> policy() const;
  std::shared_ptr<const LinkPlan> plan() const;
  std::shared_ptr<const Routes> routes() const;
  KernelQueues& queues(uint32_t worker) { return taps_.queues(worker); }

  void start();
  void stop() { thread_ = {}; }

  // Any thread may call the rest.

  // Puts a new rule file in force everywhere, or throws and changes nothing.
  void reload(const std::shared_ptr<const Policy>& from_file);

  // Gives the grace period to those of the saved flows' public addresses that Linux lacks.
  void expect_addresses(std::span<const Ipv4> addresses);

  void set_link(PortId port, bool is_up);

  std::vector<ListedRoute> list_routes(const std::optional<Prefix>& after, size_t most);
  RoutingStats stats() const;

 private:
  using Clock = std::chrono::steady_clock;

  // What Linux adds to the rule file.
  struct Addresses {
    std::vector<KernelAddress> held;
    std::vector<Ipv4> lingering;

    bool operator==(const Addresses&) const = default;
  };

  // A counter of what did not fit, as it was at the last warning.
  struct Overflow {
    uint64_t count = 0;
    Clock::time_point quiet_until{};
  };

  std::unique_lock<std::mutex> lock();
  void run(const std::stop_token& stop);
  void step(Clock::time_point now);
  void set_route(const Prefix& prefix, std::span<const Path> paths) override;

  void follow_file(const std::shared_ptr<const Policy>& from_file);
  void read_addresses(Clock::time_point now);
  void read_virtual_addresses();
  std::shared_ptr<const Config> resolved_config() const;
  void install_policy();
  void install_plan();
  void install_routes();
  bool is_rechecking();

  void watch_linux();
  void warn_once(const std::string& warning);
  void watch_limits(Clock::time_point now);
  void probe_gateways();
  void update_dead();

  std::vector<Attachment> attachments_;
  std::deque<WorkerThread>& threads_;
  FilterSetter set_filters_;
  KernelPath taps_;

  std::mutex mutex_;  // for all that follows
  std::atomic<uint32_t> waiting_ = 0;
  std::shared_ptr<const Policy> from_file_;
  RouteTable table_;
  std::optional<KernelMirror> mirror_;  // from the first tap on
  uint64_t addresses_version_ = 0;
  LostAddresses lost_;
  Addresses addresses_;
  Addresses in_policy_;
  std::set<Address> left_to_linux_;
  std::vector<KernelAddress> virtual_addresses_;  // with [sync]: those held as the VRRP master
  bool is_plan_stale_ = false;
  GatewayMonitor gateways_;
  std::set<Neighbour> dead_gateways_;
  std::vector<bool> links_up_;
  std::string last_warning_;
  Clock::time_point next_policy_{}, next_watch_{}, next_probes_{};
  uint64_t crowded_out_ = 0;
  Overflow too_many_routes_;
  Overflow too_many_neighbours_;

  mutable std::mutex in_force_mutex_;  // so that readers need not wait for a reload
  std::shared_ptr<const Policy> policy_;
  std::shared_ptr<const LinkPlan> plan_;
  std::shared_ptr<const Routes> routes_;
  RoutingStats stats_;

  std::jthread thread_;
};

}  // namespace cuckoowall
