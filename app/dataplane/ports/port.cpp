#include "app/dataplane/ports/port.h"

#include <fmt/core.h>

#include <algorithm>

#include "app/dataplane/ports/kernel_interface.h"
#include "app/dataplane/ports/xdp_log.h"

namespace cuckoowall {

Port::Port(Eal& eal, const PortNeeds& needs, const Steering& steering)
    : device_(needs.device), ethdev_(std::in_place, eal, needs.device), offloads_(needs.mtu) {
  const Abilities abilities = ethdev_->abilities();
  plan_ = plan_port(abilities, needs, steering);
  stats_ = {.device = device_.text,
            .driver = abilities.driver,
            .mac = ethdev_->mac(),
            .rx_queues = plan_.rx_queues,
            .tx_queues = plan_.tx_queues,
            .steers = plan_.steers};
  // A tap's kernel end has the port's address, and two stations on a link need two.
  if (abilities.driver == "net_tap") stats_.mac[2] ^= 1U;

  const uint32_t workers = steering.workers();
  if (workers > plan_.tx_queues) {
    relays_.resize(std::min<uint32_t>(plan_.tx_queues, workers - plan_.tx_queues));
  }
  for (uint32_t worker = 0; worker < workers; ++worker)
    wires_.emplace_back(share_of(worker, workers));
}

QueueWire::Share Port::share_of(uint32_t worker, uint32_t workers) {
  QueueWire::Share share{.port = ethdev_->id()};
  for (uint32_t queue = worker; queue < plan_.rx_queues; queue += workers) {
    share.rx_queues.push_back(queue);
  }
  const uint32_t tx_queue = worker % plan_.tx_queues;
  if (tx_queue == worker) share.tx_queue = tx_queue;
  if (tx_queue < relays_.size()) share.relay = &relays_[tx_queue];
  if (device_.borrows_interface()) share.watch = &offloads_;
  return share;
}

void Port::start(std::span<rte_mempool* const> pools, Listening listening) {
  if (device_.uses_xdp()) divert_xdp_logs();
  ethdev_->start(plan_, pools, listening);
  if (plan_.rss && !ethdev_->take_rss(*plan_.rss, plan_.rss_types)) stats_.steers = false;
  if (!stats_.steers && device_.kind == Device::Kind::pci) {
    warn(
        fmt::format("{} cannot steer every flow to its worker, so workers will hand packets to "
                    "each other, which is slower",
                    device_.text));
  }
  const std::optional<uint32_t> speed = link();
  stats_.link_up = speed.has_value();
  stats_.link_mbps = speed.value_or(0);
}

void Port::close() {
  const std::lock_guard lock(mutex_);
  if (!ethdev_) return;
  for (QueueWire& wire : wires_) wire.send_relayed();
  ethdev_->read_counters(stats_);
  ethdev_.reset();
}

// The drivers that sit on a kernel interface do not follow its carrier.
std::optional<uint32_t> Port::link() const {
  if (device_.interface.empty()) return ethdev_->link();
  const std::optional<KernelInterface> interface = KernelInterface::find(device_.interface);
  // A tap that has been moved to another namespace goes on working, out of sight.
  const bool up = interface ? interface->has_carrier : device_.kind == Device::Kind::tap;
  return up ? std::optional(0U) : std::nullopt;
}

Port::LinkChange Port::check_link() {
  const std::lock_guard lock(mutex_);
  if (!ethdev_) return LinkChange::none;
  const std::optional<uint32_t> speed = link();
  stats_.link_mbps = speed.value_or(0);
  if (speed.has_value() == stats_.link_up) return LinkChange::none;
  stats_.link_up = speed.has_value();
  if (!stats_.link_up) ++stats_.link_losses;
  return stats_.link_up ? LinkChange::came_up : LinkChange::went_down;
}

PortStats Port::stats() {
  const std::lock_guard lock(mutex_);
  if (ethdev_) ethdev_->read_counters(stats_);
  PortStats stats = stats_;
  for (const Relay& relay : relays_) stats.tx_errors += relay.lost;
  return stats;
}

}  // namespace cuckoowall
