// A worker's way out: to a wire, to another worker, or back to the mempool.

#include <rte_mbuf.h>

#include <algorithm>
#include <bit>
#include <utility>

#include "app/dataplane/worker.h"
#include "core/net/parser.h"

namespace cuckoowall {
namespace {

rte_mbuf* mbuf_of(const Packet& packet) { return static_cast<rte_mbuf*>(packet.handle); }

}  // namespace

void Worker::forward(Packet& packet) {
  if (packet.wire_length <= plain_limit_[packet.egress]) [[likely]] {
    enqueue(packet);
  } else {
    forward_oversize(packet);
  }
}

void Worker::forward_oversize(Packet& packet) {
  const uint32_t mtu = plan_->interfaces[packet.egress].mtu;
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
    frame->data_off = packet.data - static_cast<uint8_t*>(frame->buf_addr);
    frame->data_len = packet.length;
    frame->pkt_len = packet.wire_length;
  }
  Batch<rte_mbuf*>& outgoing = outgoing_[packet.egress];
  if (outgoing.size == kBurstSize) [[unlikely]]
    transmit(packet.egress);
  outgoing.items[outgoing.size++] = frame;
}

void Worker::flush() {
  for (const PortId port : kPorts) {
    if (outgoing_[port].size != 0) transmit(port);
  }
  for (; owners_due_ != 0; owners_due_ &= owners_due_ - 1) hand_off(std::countr_zero(owners_due_));
  if (discarded_.size != 0) free_discarded();
}

// It never waits for room: that would stall the other direction, and the hand-offs, too.
void Worker::transmit(PortId port) {
  const std::span<rte_mbuf*> frames = outgoing_[port].filled();
  const size_t sent = wires_[port]->transmit(frames);
  stats_.sent[port] += sent;
  outgoing_[port].size = 0;
  for (rte_mbuf* const frame : frames.subspan(sent)) {
    Packet packet{rte_pktmbuf_mtod(frame, uint8_t*), frame, frame->data_len, frame->pkt_len,
                  port == kInsidePort ? kOutsidePort : kInsidePort};
    packet.verdict = Verdict::forward;
    packet.egress = port;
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

DropReason Worker::send(PortId port, ConstBytes frame) {
  rte_mbuf* copy = rte_pktmbuf_alloc(pool_);
  if (copy == nullptr) {
    ++stats_.unsent;
    return DropReason::no_buffer;
  }
  ++stats_.buffers_allocated;
  char* const room = rte_pktmbuf_append(copy, frame.size());
  if (room != nullptr) {
    std::ranges::copy(frame, room);
    if (outgoing_[port].size != 0) transmit(port);  // fragments must not overtake earlier packets
    if (wires_[port]->transmit({&copy, 1}) == 1) {
      ++stats_.sent[port];
      return DropReason::none;
    }
  }
  ++stats_.unsent;
  discard({.handle = copy});
  return room == nullptr ? DropReason::too_big : DropReason::tx_full;
}

void Worker::drop(Packet& packet, DropReason reason) {
  pipeline_.overrule(packet, reason);
  if (hook_ != nullptr) hook_->dropped(packet);
  discard(packet);
}

void Worker::share(const Sighting& sighting) {
  const Inbox::News news{sighting};
  for (Inbox& inbox : inboxes_) {
    if (&inbox != &inboxes_[index_]) inbox.news.push({&news, 1});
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
