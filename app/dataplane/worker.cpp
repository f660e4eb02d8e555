// A worker's way in: the wires and the inbox, the pipeline, and acting on its verdicts. The way
// out is in worker_output.cpp.

#include "app/dataplane/worker.h"

#include <cuckoopp/types.h>
#include <rte_mbuf.h>

#include <algorithm>
#include <utility>

namespace cuckoowall {
namespace {

PerPort<uint32_t> plain_limits_of(const LinkPlan& plan) {
  PerPort<uint32_t> limits;
  for (const PortId port : kPorts)
    limits[port] = plan.interfaces[port].mtu + plan.interfaces[port].header_size();
  return limits;
}

}  // namespace

Worker::Worker(std::shared_ptr<const Policy> policy, std::shared_ptr<const LinkPlan> plan,
               const WorkerSetup& setup)
    : hand_offs_(setup.inboxes.size()),
      plain_limit_(plain_limits_of(*plan)),
      pipeline_(std::move(policy), setup.pipeline),
      plan_(std::move(plan)),
      index_(setup.pipeline.worker),
      wires_(setup.wires),
      inboxes_(setup.inboxes),
      pool_(setup.pool) {
  if (plan_->is_router) router_.emplace(*plan_, static_cast<LinkOutput&>(*this));
  if (index_ != 0) return;
  for (const PortId port : kPorts) announce(port);
}

Worker::~Worker() = default;

size_t Worker::poll(Time now) {
  set_clock(now);
  // Inbound first: it seldom opens flows, which would make the other burst look its own up again.
  size_t kept = 0;
  size_t count = receive(kOutsidePort, kept);
  const size_t outbound = receive(kInsidePort, kept);
  // Two bursts overlap their waits for memory, so a flood takes an idle inside's turn: 14% faster.
  count += outbound == 0 && count == kBurstSize ? receive(kOutsidePort, kept) : outbound;
  if (kept != 0 || count == 0) process({packets_.data(), kept});
  if (inboxes_.size() > 1) count += take_over();
  if (kept == 0) flush();  // frames for another link may wait to be freed
  return count;
}

size_t Worker::drain(Time now) {
  set_clock(now);
  const size_t count = take_over();
  if (count == 0) process({});
  return count;
}

void Worker::drop_held() {
  pipeline_.drop_held();
  dispatch(pipeline_.released());
  if (router_) router_->drop_held();
  flush();
}

void Worker::swap_plan(std::shared_ptr<const LinkPlan>& plan) {
  if (router_) router_->move_to(*plan);
  plan_.swap(plan);
  plain_limit_ = plain_limits_of(*plan_);
  if (index_ != 0) return;
  for (const PortId port : kPorts) {
    const Interface& before = plan->interfaces[port];
    const Interface& after = plan_->interfaces[port];
    if (after.claimed != before.claimed || after.vlan != before.vlan) announce(port);
  }
}

void Worker::announce(PortId port) {
  if (router_) router_->announce(port);
}

void Worker::learn(const Sighting& sighting) {
  if (router_) router_->learn(sighting);
  flush();
}

// Time has a grain of a millisecond, so what is here costs nothing under load.
void Worker::set_clock(Time now) {
  if (now <= now_) [[likely]]
    return;
  now_ = now;
  if (!router_) return;
  router_->tick(now);
  std::array<Inbox::News, 2 * kBurstSize> news;
  for (const Inbox::News& item : std::span(news).first(inboxes_[index_].news.pop(news))) {
    router_->learn(item.sighting);
  }
  flush();
}

// Appends the packets that it admits to the `kept` ones, and returns how many it received.
size_t Worker::receive(PortId port, size_t& kept) {
  std::array<rte_mbuf*, kBurstSize> frames;
  const size_t count = wires_[port]->receive(frames);
  if (count == 0) return 0;
  stats_.received[port] += count;
  const std::span<Packet> packets(&packets_[kept], count);
  // Copied and then filled in: built in one go, a Packet stalls on its way through the stack.
  static constexpr Packet kBlank;
  for (size_t i = 0; i < count; ++i) {
    rte_mbuf* const frame = frames[i];
    Packet& packet = packets[i];
    packet = kBlank;
    packet.data = rte_pktmbuf_mtod(frame, uint8_t*);
    packet.handle = frame;
    packet.length = frame->data_len;
    packet.wire_length = frame->pkt_len;
    packet.ingress = port;
    __builtin_prefetch(packet.data, 1);
  }
  kept += router_ ? keep_admitted(packets) : count;
  return count;
}

// Drops the packets that are for another host or VLAN, and closes the gaps.
size_t Worker::keep_admitted(std::span<Packet> packets) {
  size_t kept = router_->count_admitted(packets);
  for (Packet& packet : packets.subspan(kept)) {
    if (router_->admits(packet)) {
      packets[kept++] = packet;
      continue;
    }
    packet.reason = DropReason::wrong_link;
    ++pipeline_.counters()[Verdict::drop];
    ++pipeline_.counters()[packet.reason];
    if (hook_ != nullptr) hook_->dropped(packet);
    discard(packet);
  }
  return kept;
}

size_t Worker::take_over() {
  const std::span<Packet> burst(packets_.data(), inboxes_[index_].packets.pop(packets_));
  if (burst.empty()) return 0;
  stats_.taken_over += burst.size();
  for (const Packet& packet : burst) __builtin_prefetch(packet.data, 1);
  process(burst);
  return burst.size();
}

void Worker::process(std::span<Packet> burst) {
  const uint64_t handed_off = pipeline_.counters()[Verdict::hand_off];
  if (hook_ == nullptr) [[likely]] {
    pipeline_.process(burst, now_);
  } else {
    hook_->process(pipeline_, burst, now_);
  }
  dispatch(pipeline_.counters()[Verdict::hand_off] == handed_off ? burst : queue_hand_offs(burst));
  collect_extras();
  flush();
}

// Forwards or discards packets for as long as that needs nothing more than `address`. Returns how
// many it took.
size_t Worker::dispatch_plainly(std::span<Packet> packets, PortId egress, auto address) {
  Batch<rte_mbuf*>& outgoing = outgoing_[egress];
  const uint32_t limit = plain_limit_[egress];
  rte_mbuf** sent = outgoing.items.data() + outgoing.size;
  rte_mbuf** dropped = discarded_.items.data() + discarded_.size;
  const size_t room = kBurstSize - std::max(outgoing.size, discarded_.size);
  Packet* packet = packets.data();
  for (const Packet* end = packet + std::min(packets.size(), room); packet != end; ++packet) {
    auto* const frame = static_cast<rte_mbuf*>(packet->handle);
    if (packet->verdict == Verdict::drop) {
      *dropped++ = frame;
    } else if (packet->verdict == Verdict::forward && packet->egress == egress &&
               packet->wire_length <= limit && address(*packet)) [[likely]] {
      *sent++ = frame;
    } else {
      break;
    }
  }
  outgoing.size = sent - outgoing.items.data();
  discarded_.size = dropped - discarded_.items.data();
  return packet - packets.data();
}

// Queues the packets that are for other workers, and returns the rest, with the gaps closed.
// Without RSS the two are mixed at random, so they are told apart without a branch.
std::span<Packet> Worker::queue_hand_offs(std::span<Packet> packets) {
  static_assert(kMaxPackets <= cuckoopp::kMaxBatch);
  cuckoopp::Mask foreign = 0;
  for (size_t i = 0; i < packets.size(); ++i) {
    foreign |= cuckoopp::Mask{packets[i].verdict == Verdict::hand_off} << i;
  }
  for (const size_t i : cuckoopp::SetBits(foreign)) divert(packets[i]);
  size_t kept = 0;
  const cuckoopp::Mask own = cuckoopp::first_n(packets.size()) ^ foreign;
  for (const size_t i : cuckoopp::SetBits(own)) packets[kept++] = packets[i];
  return packets.first(kept);
}

void Worker::dispatch(std::span<Packet> packets) {
  for (size_t taken = 1; taken != 0 && !packets.empty(); packets = packets.subspan(taken)) {
    const PortId egress = egress_for(direction_from(side_of(packets.front().ingress)));
    if (discarded_.size == kBurstSize) free_discarded();
    taken = router_ ? dispatch_plainly(packets, egress, router_->express(egress))
                    : dispatch_plainly(packets, egress, [](auto&) { return true; });
  }
  for (Packet& packet : packets) {
    if (packet.verdict != Verdict::forward) {
      divert(packet);
    } else if (!router_ || router_->try_route(packet)) {
      forward(packet);
    } else {
      router_->route(packet);
    }
  }
}

void Worker::divert(Packet& packet) {
  if (packet.verdict == Verdict::drop) {
    discard(packet);
  } else if (packet.verdict == Verdict::hand_off) {
    Batch<Packet>& queue = hand_offs_[packet.owner];
    if (queue.size == kBurstSize) hand_off(packet.owner);
    queue.items[queue.size++] = packet;
    owners_due_ |= uint64_t{1} << packet.owner;
  } else if (packet.verdict == Verdict::local) {
    const DropReason reason = router_ ? router_->consume(packet) : DropReason::no_service;
    reason == DropReason::none ? discard(packet) : drop(packet, reason);
  }
}

void Worker::collect_extras() {
  if (const std::span<Packet> released = pipeline_.released(); !released.empty()) {
    dispatch(released);
  }
  for (const Reply& reply : pipeline_.replies()) send(reply.egress, reply.bytes());
}

}  // namespace cuckoowall
