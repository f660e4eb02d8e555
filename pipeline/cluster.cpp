#include "pipeline/cluster.h"

#include <utility>

#include "pipeline/general/ownership.h"

namespace cuckoowall {
namespace {

// The two addresses of an IP or ARP packet, even of one that is malformed further on.
std::optional<std::pair<Address, Address>> addresses_in(const Packet& packet) {
  View view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  if (view.network == nullptr) return {};
  if (status != ParseStatus::arp) return std::pair(view.source(), view.destination());
  const auto& arp = header_at<ArpPacket>(view.network);
  return std::pair<Address, Address>(arp.sender, arp.target);
}

bool is_between_inside_hosts(const Packet& packet, const Config& config) {
  const auto ends = addresses_in(packet);
  return ends && config.networks.contains(ends->first) && config.networks.contains(ends->second);
}

}  // namespace

Cluster::Cluster(const std::shared_ptr<const Policy>& policy, const PipelineSetup& setup) {
  for (PipelineSetup own = setup; workers_.size() < policy->steering().workers();) {
    own.worker = workers_.size();
    workers_.emplace_back(policy, own);
  }
}

// Packets in a row for one worker form a burst. What could make a packet's verdict depend on the
// length of that row ends it: a fragment, and in an inside capture a change of side.
void Cluster::process(std::span<Packet> packets, Time now, Output& output) {
  if (now > now_) {
    now_ = now;
    for (Pipeline& worker : workers_) run(worker, {}, output);
  }
  const bool inside_capture = policy().traffic() == Traffic::inside_capture;
  std::span<Packet> burst;
  uint8_t worker = 0;
  const auto flush = [&] {
    if (!burst.empty()) run(workers_[worker], std::exchange(burst, {}), output);
  };
  for (Packet& packet : packets) {
    if (inside_capture && is_between_inside_hosts(packet, policy().config())) {
      flush();
      conclude(packet, Verdict::local, workers_.front().counters());
      output.decided(packet);
      continue;
    }
    if (inside_capture && side_of(packet.ingress) == Side::outside) {
      if (!burst.empty() && side_of(burst.back().ingress) == Side::inside) flush();
      readdresser_.readdress(packet, workers_);
    }
    Parsed parsed;
    const bool screened_out = screen(policy(), packet, parsed).has_value();
    const uint8_t owner =
        screened_out ? worker : next_worker(policy(), packet, parsed).value_or(worker);
    if (owner != worker || parsed.view.is_fragment()) flush();
    worker = owner;
    burst = {&packet - burst.size(), burst.size() + 1};
    if (burst.size() == kMaxPackets || parsed.view.is_fragment()) flush();
  }
  flush();
}

void Cluster::finish(Output& output) {
  for (Pipeline& worker : workers_) {
    worker.drop_held();
    for (const Packet& packet : worker.released()) output.decided(packet);
  }
}

void Cluster::reload(const std::shared_ptr<const Policy>& policy) {
  for (Pipeline& worker : workers_) {
    worker.apply(*worker.prepare(policy));
    while (worker.is_rechecking()) worker.process({}, now_);
  }
}

Counters Cluster::counters() {
  Counters total;
  for (Pipeline& worker : workers_) total += worker.counters();
  return total;
}

Usage Cluster::usage() const {
  Usage total;
  for (const Pipeline& worker : workers_) total += worker.usage();
  return total;
}

void Cluster::run(Pipeline& worker, std::span<Packet> burst, Output& output) {
  worker.process(burst, now_);
  // Copied, because a hand-off may come back to this worker.
  const std::vector<Reply> replies(worker.replies().begin(), worker.replies().end());
  std::vector<Packet> released(worker.released().begin(), worker.released().end());
  for (const std::span<Packet> packets : {burst, std::span(released)}) {
    for (Packet& packet : packets) {
      for (const Reply& reply : replies) {
        if (reply.cause == packet.handle) output.replied(reply);
      }
      settle(packet, output);
    }
  }
}

void Cluster::settle(Packet& packet, Output& output) {
  if (packet.verdict == Verdict::hand_off) {
    run(workers_[packet.owner], {&packet, 1}, output);
  } else if (packet.verdict != Verdict::held) {
    output.decided(packet);
  }
}

PortId port_in_capture(const Packet& packet, const Config& config) {
  const auto ends = addresses_in(packet);
  return ends && config.networks.contains(ends->first) ? kInsidePort : kOutsidePort;
}

}  // namespace cuckoowall
