#include "app/dataplane/ports/queue_wire.h"

#include <rte_ethdev.h>

#include <array>

#include "pipeline/packet.h"

namespace cuckoowall {

size_t QueueWire::receive(std::span<rte_mbuf*> frames) {
  if (share_.relay != nullptr) send_relayed();
  const size_t count =
      share_.rx_queues.size() == 1
          ? rte_eth_rx_burst(share_.port, share_.rx_queues.front(), frames.data(), frames.size())
          : receive_in_turn(frames);
  if (share_.watch != nullptr && count != 0) {
    share_.watch->inspect({rte_pktmbuf_mtod(frames[0], uint8_t*), frames[0]->data_len});
  }
  return count;
}

size_t QueueWire::receive_in_turn(std::span<rte_mbuf*> frames) {
  size_t count = 0;
  for (size_t left = share_.rx_queues.size(); left != 0 && count == 0; --left) {
    turn_ = (turn_ + 1) % share_.rx_queues.size();
    count = rte_eth_rx_burst(share_.port, share_.rx_queues[turn_], frames.data(), frames.size());
  }
  return count;
}

size_t QueueWire::transmit(std::span<rte_mbuf*> frames) {
  if (share_.tx_queue == kNoQueue) return share_.relay->frames.push(frames);
  return rte_eth_tx_burst(share_.port, share_.tx_queue, frames.data(), frames.size());
}

void QueueWire::send_relayed() {
  if (share_.relay == nullptr || share_.tx_queue == kNoQueue) return;
  std::array<rte_mbuf*, kBurstSize> frames;
  // The bound keeps busy senders from holding this worker here.
  for (size_t done = 0; done < Relay::kCapacity; done += frames.size()) {
    const size_t count = share_.relay->frames.pop(frames);
    if (count == 0) return;
    const size_t sent = transmit({frames.data(), count});
    if (sent == count) continue;
    rte_pktmbuf_free_bulk(frames.data() + sent, count - sent);
    share_.relay->lost += count - sent;
  }
}

}  // namespace cuckoowall
