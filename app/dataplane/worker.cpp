// A worker's loop. One poll takes each packet all the way:
//
//   receive -> link filter -> pipeline -> dispatch -+- forward:  next hop -> transmit
//   (ports/wire.cpp, link/link_layer.h)             +- hand_off: the owner's inbox
//                                                   +- local:    ARP, ND, ping, PCP, or Linux
//                                                   +- drop:     back to the mempool
//
// Each of the ways out collects a batch, and `flush` empties them all before the poll ends.

#include "app/dataplane/worker.h"

#include <cuckoopp/types.h>
#include <rte_mbuf.h>

#include <algorithm>
#include <bit>
#include <utility>

#include "core/net/parser.h"

namespace cuckoowall {
namespace {

// Marks a frame that was never received, and so has no verdict to count. No driver uses this flag.
constexpr uint64_t kMadeByTheBox = RTE_MBUF_F_LAST_FREE;

// The link layer may put a tag before whatever the pipeline has added.
static_assert(kHeadroom + sizeof(VlanTag) <= RTE_PKTMBUF_HEADROOM);

rte_mbuf* mbuf_of(const Packet& packet) { return static_cast<rte_mbuf*>(packet.handle); }

// Gives a packet's mbuf the start and lengths that the packet now has.
void fit_buffer(const Packet& packet) {
  rte_mbuf* const frame = mbuf_of(packet);
  frame->data_off = packet.data - static_cast<uint8_t*>(frame->buf_addr);
  frame->data_len = packet.length;
  frame->pkt_len = packet.wire_length;
}

bool is_link_control(const Packet& packet) {
  View view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  return status == ParseStatus::arp ||
         (status == ParseStatus::ok && view.transport == Transport::icmp_neighbour);
}

}  // namespace

size_t Worker::poll(Time now) {
  set_clock(now);
  size_t kept = 0;
  size_t count = 0;
  PortId busy = 0;
  for (const PortId port : polling_order_) {
    if (kept > kBurstSize) process({packets_.data(), std::exchange(kept, 0)});
    const size_t received = receive(port, kept);
    count += received;
    if (received == kBurstSize) busy = port;
  }
  // If one port is busy and the others are idle, take a second burst from it. The pipeline overlaps
  // the cache misses of two bursts, which is 14% faster.
  if (count == kBurstSize && kept <= kBurstSize) count += receive(busy, kept);
  if (kept != 0 || count == 0) process({packets_.data(), kept});
  if (inboxes_.size() > 1) count += receive_hand_offs();
  if (has_peers_) count += pipeline_.serve_peers(count == 0 ? 8 * kBurstSize : kMaxPackets) ? 1 : 0;
  if (kept == 0) flush();  // frees the frames that the link filter dropped
  return count;
}

size_t Worker::drain(Time now) {
  set_clock(now);
  const size_t count = receive_hand_offs();
  if (count == 0) process({});
  return count;
}

void Worker::drop_held() {
  pipeline_.drop_held();
  dispatch(pipeline_.released());
  if (link_) link_->drop_held();
  flush();
}

// Runs the link layer's timers. `Time` counts milliseconds, so nearly every poll returns at once.
void Worker::set_clock(Time now) {
  if (now <= now_) [[likely]]
    return;
  now_ = now;
  if (!link_) return;
  link_->tick(now);
  std::array<NeighbourUpdate, 2 * kBurstSize> updates;
  const size_t count = inboxes_[index_].neighbours.pop(updates);
  for (const NeighbourUpdate& update : std::span(updates).first(count)) link_->learn(update);
  if (kernel_ != nullptr && !kernel_->from_kernel.is_empty()) receive_from_kernel();
  flush();
}

// This runs once a millisecond, and not in every poll, so that the taps cost other packets nothing.
void Worker::receive_from_kernel() {
  constexpr size_t kMostBursts = 4;
  for (size_t bursts = 0; bursts < kMostBursts; ++bursts) {
    size_t count = 0;
    kernel_->from_kernel.drain(kBurstSize, [&](InterfaceId interface, ConstBytes frame) {
      Packet& packet = packets_[count] = {.ingress = interface, .detours = detour::kFromKernel};
      if (!plan_->has(interface) || copy_to_buffer(frame, packet) != DropReason::none) return;
      mbuf_of(packet)->ol_flags &= ~kMadeByTheBox;
      ++count;
    });
    if (count == 0) return;
    stats_.from_kernel += count;
    process({packets_.data(), count});
  }
}

// Receives one burst, and appends those of its frames that pass the link filter to the first `kept`
// of `packets_`. Returns how many frames it received.
size_t Worker::receive(PortId port, size_t& kept) {
  std::array<rte_mbuf*, kBurstSize> frames;
  const size_t count = ports_[port].wire->receive(frames);
  if (count == 0) return 0;
  stats_.received += count;
  const InterfaceId ingress = ports_[port].first;
  const std::span<Packet> packets(&packets_[kept], count);
  // Copy a blank and fill it in. A Packet built in one expression goes through the stack, where
  // store forwarding stalls.
  static constexpr Packet kBlank{};
  for (size_t i = 0; i < count; ++i) {
    rte_mbuf* const frame = frames[i];
    Packet& packet = packets[i];
    packet = kBlank;
    packet.data = rte_pktmbuf_mtod(frame, uint8_t*);
    packet.handle = frame;
    packet.length = frame->data_len;
    packet.wire_length = frame->pkt_len;
    packet.ingress = ingress;
    __builtin_prefetch(packet.data, 1);
  }
  kept += link_ ? keep_accepted(port, packets) : count;
  return count;
}

// Drops the packets that are for another host or VLAN, and closes the gaps.
size_t Worker::keep_accepted(PortId port, std::span<Packet> packets) {
  size_t kept = link_->count_accepted(port, packets);
  for (Packet& packet : packets.subspan(kept)) {
    if (link_->accepts(port, packet)) {
      ++traffic_[index_of(packet.ingress)].rx_packets;
      traffic_[index_of(packet.ingress)].rx_bytes += packet.wire_length;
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

size_t Worker::receive_hand_offs() {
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
  // The fast loops send mbufs as they are.
  if (resizes_packets_) std::ranges::for_each(burst, fit_buffer);
  dispatch(pipeline_.counters()[Verdict::hand_off] == handed_off ? burst : queue_hand_offs(burst));
  send_released_and_replies();
  flush();
}

// The fast loop. It takes drops, and packets for `egress` that fit the MTU and whose Ethernet
// header `address` can write at once. It stops at any other packet, or when a batch is full, and
// returns how many it took.
size_t Worker::dispatch_fast(std::span<Packet> packets, InterfaceId egress, auto address) {
  const Interface& interface = (*plan_)[egress];
  if (ports_[interface.port].is_shared) return 0;
  Batch<rte_mbuf*>& outgoing = ports_[interface.port].outgoing;
  const uint32_t limit = interface.max_frame();
  rte_mbuf** sent = outgoing.items.data() + outgoing.size;
  rte_mbuf** dropped = discarded_.items.data() + discarded_.size;
  const size_t room = kBurstSize - std::max(outgoing.size, discarded_.size);
  Packet* packet = packets.data();
  for (const Packet* end = packet + std::min(packets.size(), room); packet != end; ++packet) {
    rte_mbuf* const frame = mbuf_of(*packet);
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

// Queues the packets that belong to other workers, and returns the rest. Without RSS the two kinds
// are mixed at random, so a bit mask sorts them: a branch would often be mispredicted.
std::span<Packet> Worker::queue_hand_offs(std::span<Packet> packets) {
  static_assert(kMaxPackets <= cuckoopp::kMaxBatch);
  cuckoopp::Mask foreign = 0;
  for (size_t i = 0; i < packets.size(); ++i) {
    foreign |= cuckoopp::Mask{packets[i].verdict == Verdict::hand_off} << i;
  }
  for (const size_t i : cuckoopp::SetBits(foreign)) dispatch_unforwarded(packets[i]);
  size_t kept = 0;
  const cuckoopp::Mask own = cuckoopp::first_n(packets.size()) ^ foreign;
  for (const size_t i : cuckoopp::SetBits(own)) packets[kept++] = packets[i];
  return packets.first(kept);
}

// Acts on each verdict: by the fast loop for as long as it makes progress, and then one by one.
void Worker::dispatch(std::span<Packet> packets) {
  if (is_routed_) return dispatch_routed(packets);
  for (size_t taken = 1; taken != 0 && !packets.empty(); packets = packets.subspan(taken)) {
    const InterfaceId egress = egress_for(direction_from(side_of(packets.front().ingress)));
    if (discarded_.size == kBurstSize) free_discarded();
    if (!link_) {
      taken = dispatch_fast(packets, egress, [](auto&) { return true; });
    } else if (header_at<EthernetHeader>(packets.front().data).type != ether_type::kIpv6) {
      taken = dispatch_fast(packets, egress, link_->next_hop_cache<Ipv4>(egress));
    } else {
      taken = dispatch_fast(packets, egress, link_->next_hop_cache<Ipv6>(egress));
    }
  }
  for (Packet& packet : packets) dispatch_one(packet);
}

// The fast loop of a routed box, where each packet may leave by another port.
void Worker::dispatch_routed(std::span<Packet> packets) {
  for (Packet& packet : packets) {
    if (packet.verdict == Verdict::forward && link_) [[likely]] {
      const LinkLayer::Adjacency& next = link_->adjacency_of(packet.next_hop);
      Batch<rte_mbuf*>& outgoing = ports_[next.port].outgoing;
      if (packet.wire_length <= next.max_frame &&
          header_at<EthernetHeader>(packet.data).type != ether_type::kVlan) [[likely]] {
        store(packet.data, next.macs);
        if (outgoing.size == kBurstSize) [[unlikely]]
          transmit(next.port);
        outgoing.items[outgoing.size++] = mbuf_of(packet);
        continue;
      }
    }
    dispatch_one(packet);
  }
}

void Worker::dispatch_one(Packet& packet) {
  if (packet.verdict != Verdict::forward) {
    dispatch_unforwarded(packet);
  } else if (!plan_->has(packet.egress)) {
    drop(packet, DropReason::no_route);  // it waited while a reload took its interface away
  } else if (!link_ || link_->try_address(packet)) {
    forward(packet);
  } else {
    link_->route(packet);
  }
}

void Worker::dispatch_unforwarded(Packet& packet) {
  if (packet.verdict == Verdict::drop) {
    discard(packet);
  } else if (packet.verdict == Verdict::hand_off) {
    Batch<Packet>& queue = hand_offs_[packet.owner];
    if (queue.size == kBurstSize) hand_off(packet.owner);
    queue.items[queue.size++] = packet;
    owners_due_ |= uint64_t{1} << packet.owner;
  } else if (packet.verdict == Verdict::local) {
    const DropReason reason = deliver_locally(packet);
    reason == DropReason::none ? discard(packet) : drop(packet, reason);
  }
}

// ARP and neighbour discovery may go to both the link layer and Linux.
DropReason Worker::deliver_locally(Packet& packet) {
  if (packet.next_hop == NextHopId::answered) return DropReason::none;
  if (!link_ || !plan_->has(packet.ingress)) return DropReason::no_service;
  if (!packet.is_for_kernel()) return link_->receive_local(packet);
  if (is_link_control(packet)) link_->receive_local(packet);
  if (kernel_ == nullptr) return DropReason::no_service;
  FrameQueue& queue =
      packet.next_hop == NextHopId::kernel_urgent ? kernel_->urgent : kernel_->ordinary;
  owes_kernel_wake_ = true;
  return queue.push(packet.ingress, packet.bytes()) ? DropReason::none : DropReason::kernel_limit;
}

// Besides verdicts, a burst may release fragments that were held, and make frames of its own.
void Worker::send_released_and_replies() {
  if (const std::span<Packet> released = pipeline_.released(); !released.empty()) {
    std::ranges::for_each(released, fit_buffer);
    dispatch(released);
  }
  for (const Reply& reply : pipeline_.replies()) {
    Packet packet{.verdict = Verdict::forward, .egress = reply.egress, .next_hop = reply.next_hop};
    if (!plan_->has(reply.egress) || copy_to_buffer(reply.bytes(), packet) != DropReason::none)
      continue;
    if (reply.cause == nullptr && reply.next_hop == NextHopId::as_addressed) {
      const Mac group = header_at<EthernetHeader>(packet.data).destination;
      address_frame(packet, network_of(packet), (*plan_)[reply.egress], group);
      enqueue(packet);
    } else if (reply.way == Reply::Way::back) {
      enqueue(packet);
    } else {
      dispatch({&packet, 1});
    }
  }
}

void Worker::forward(Packet& packet) {
  if (packet.wire_length <= (*plan_)[packet.egress].max_frame()) [[likely]] {
    enqueue(packet);
  } else {
    forward_oversize(packet);
  }
}

// Fragments a packet that may be too long for its egress port, or else drops it.
void Worker::forward_oversize(Packet& packet) {
  const uint32_t mtu = (*plan_)[packet.egress].mtu;
  View view;
  DropReason reason = DropReason::too_big;
  if (parse(packet.bytes(), packet.wire_length, view) == ParseStatus::ok) {
    if (view.ip_length() <= mtu && packet.length == packet.wire_length) {
      // Only a bridge's VLAN tags, or padding, made it look too long.
      packet.length = packet.wire_length = view.network - packet.data + view.ip_length();
      enqueue(packet);
      return;
    }
    reason = fragmenter_.send(packet, view, mtu, *this);
  }
  reason == DropReason::none ? discard(packet) : drop(packet, reason);
}

void Worker::enqueue(const Packet& packet) {
  rte_mbuf* const frame = mbuf_of(packet);
  if (packet.wire_length != frame->pkt_len || packet.data != rte_pktmbuf_mtod(frame, uint8_t*))
      [[unlikely]] {
    fit_buffer(packet);
  }
  ++traffic_[index_of(packet.egress)].tx_packets;
  traffic_[index_of(packet.egress)].tx_bytes += packet.wire_length;
  const PortId port = (*plan_)[packet.egress].port;
  Batch<rte_mbuf*>& outgoing = ports_[port].outgoing;
  if (outgoing.size == kBurstSize) [[unlikely]]
    transmit(port);
  outgoing.items[outgoing.size++] = frame;
}

void Worker::flush() {
  for (const PortId port : polling_order_) {
    if (ports_[port].outgoing.size != 0) transmit(port);
  }
  if (std::exchange(owes_kernel_wake_, false)) kernel_->wake();
  for (; owners_due_ != 0; owners_due_ &= owners_due_ - 1) hand_off(std::countr_zero(owners_due_));
  if (discarded_.size != 0) free_discarded();
}

// Drops what the TX queue has no room for. Waiting would stall the other direction and the
// hand-offs.
void Worker::transmit(PortId port) {
  const std::span<rte_mbuf*> frames = ports_[port].outgoing.filled();
  const size_t sent = ports_[port].wire->transmit(frames);
  stats_.sent += sent;
  ports_[port].outgoing.size = 0;
  for (rte_mbuf* const frame : frames.subspan(sent)) {
    Packet packet{
        rte_pktmbuf_mtod(frame, uint8_t*), frame, frame->data_len, frame->pkt_len,
        side_of(ports_[port].first) == Side::inside ? pipeline_.policy()->first_uplink() : kInside};
    packet.verdict = Verdict::forward;
    packet.egress = ports_[port].first;
    drop(packet, DropReason::tx_full);
  }
}

void Worker::hand_off(uint8_t owner) {
  const std::span<Packet> packets = hand_offs_[owner].filled();
  const size_t taken = inboxes_[owner].packets.push(packets);
  stats_.handed_off += taken;
  hand_offs_[owner].size = 0;
  for (Packet& packet : packets.subspan(taken)) drop(packet, DropReason::handoff_full);
}

// Puts a frame that the box made in a buffer of its own, and points `packet` at it.
DropReason Worker::copy_to_buffer(ConstBytes frame, Packet& packet) {
  rte_mbuf* copy = rte_pktmbuf_alloc(pool_);
  if (copy == nullptr) {
    ++stats_.unsent;
    return DropReason::no_buffer;
  }
  ++stats_.buffers_allocated;
  copy->ol_flags |= kMadeByTheBox;
  packet.handle = copy;
  packet.data = reinterpret_cast<uint8_t*>(rte_pktmbuf_append(copy, frame.size()));
  if (packet.data == nullptr) {
    drop(packet, DropReason::too_big);
    return DropReason::too_big;
  }
  packet.length = packet.wire_length = frame.size();
  std::ranges::copy(frame, packet.data);
  return DropReason::none;
}

DropReason Worker::send(InterfaceId interface, ConstBytes frame) {
  const PortId port = (*plan_)[interface].port;
  Packet packet;
  if (const DropReason bad = copy_to_buffer(frame, packet); bad != DropReason::none) return bad;
  if (ports_[port].outgoing.size != 0)
    transmit(port);  // fragments must not overtake earlier packets
  if (rte_mbuf* copy = mbuf_of(packet); ports_[port].wire->transmit({&copy, 1}) == 1) {
    ++stats_.sent;
    ++traffic_[index_of(interface)].tx_packets;
    traffic_[index_of(interface)].tx_bytes += frame.size();
    return DropReason::none;
  }
  drop(packet, DropReason::tx_full);
  return DropReason::tx_full;
}

void Worker::drop(Packet& packet, DropReason reason) {
  if ((mbuf_of(packet)->ol_flags & kMadeByTheBox) != 0) {
    ++stats_.unsent;
  } else {
    pipeline_.overrule(packet, reason);
    if (hook_ != nullptr) hook_->dropped(packet);
  }
  discard(packet);
}

void Worker::share(const NeighbourUpdate& update) {
  for (Inbox& inbox : inboxes_) {
    if (&inbox != &inboxes_[index_]) inbox.neighbours.push({&update, 1});
  }
}

void Worker::discard(const Packet& packet) {
  if (discarded_.size == kBurstSize) free_discarded();
  discarded_.items[discarded_.size++] = mbuf_of(packet);
}

void Worker::free_discarded() {
  rte_pktmbuf_free_bulk(discarded_.items.data(), discarded_.size);
  stats_.buffers_freed += std::exchange(discarded_.size, 0);
}

}  // namespace cuckoowall
