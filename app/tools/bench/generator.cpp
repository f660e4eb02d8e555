#include "app/tools/bench/generator.h"

#include "pipeline/packet.h"

namespace cuckoowall::bench {

Generator::Generator(const Workload& workload, const std::vector<uint32_t>& numbers,
                     const Steering& steering, uint32_t worker)
    : workload_(workload), steering_(steering), worker_(worker), state_(scatter(worker)) {
  flows_.reserve(numbers.size());
  for (const uint32_t number : numbers) {
    flows_.push_back({number});
    std::swap(flows_.back(), flows_[below(flows_.size())]);
  }
}

void Generator::fill(Pattern pattern, std::span<Probe> probes) {
  Direction direction{};
  for (size_t i = 0; i < probes.size(); ++i) {
    if (i % kBurstSize == 0) direction = direction_for(pattern, i / kBurstSize);
    probes[i] = {.flow = &flow_for(pattern), .direction = direction};
    __builtin_prefetch(probes[i].flow);
  }
  // The two sides' queues keep no order between them, so only earlier rounds are acknowledged.
  for (Probe& probe : probes) probe.acknowledgement = probe.flow->sent[reverse(probe.direction)];
  for (Probe& probe : probes) {
    const bool first = pattern == Pattern::opening || pattern == Pattern::churning;
    if (first) *probe.flow = {probe.flow->number};
    if (pattern == Pattern::churning) probe.flow->number += workload_.flows;
    // In the mix, a quarter of the bursts are outbound, and a third of the others' packets belong.
    if (pattern == Pattern::unsolicited ||
        (pattern == Pattern::mixed && probe.direction == Direction::inbound && below(3) != 0)) {
      make_unsolicited(probe);
      continue;
    }
    const size_t twelfth = pattern == Pattern::imix ? below(12) : 0;
    describe(probe, twelfth < 7 ? Probe::kSmallest : twelfth < 11 ? 590 : 1514);
    if (probe.protocol != Protocol::tcp) continue;
    probe.flags = first ? tcp_flag::kSyn : tcp_flag::kAck;
    if (pattern == Pattern::answering) probe.flags |= tcp_flag::kSyn;
    const bool syn = (probe.flags & tcp_flag::kSyn) != 0;
    if (syn) probe.data = 0;
    const auto initial = static_cast<uint32_t>(scatter(probe.flow->number));
    probe.sequence = initial + probe.flow->sent[probe.direction];
    probe.acknowledgement += initial;
    probe.flow->sent[probe.direction] += syn ? 1 : probe.data;
  }
}

Direction Generator::direction_for(Pattern pattern, size_t burst) {
  switch (pattern) {
    case Pattern::established:
    case Pattern::imix: return kDirections[burst % 2];
    case Pattern::mixed: return burst % 4 == 0 ? Direction::outbound : Direction::inbound;
    case Pattern::unsolicited:
    case Pattern::answering: return Direction::inbound;
    default: return Direction::outbound;
  }
}

KnownFlow& Generator::flow_for(Pattern pattern) {
  return flows_[pattern >= Pattern::opening ? next_++ % flows_.size() : below(flows_.size())];
}

void Generator::describe(Probe& probe, uint16_t length) const {
  const FlowEnds ends = flow_ends(workload_, probe.flow->number);
  probe.protocol = ends.protocol;
  probe.inside = ends.inside;
  probe.remote = ends.remote;
  probe.external = workload_.family == Family::ipv4 ? probe.flow->external.unpacked() : ends.inside;
  probe.data = data_for_length(probe, length);
}

void Generator::make_unsolicited(Probe& probe) {
  describe(probe, 0);
  probe.flow = nullptr;
  probe.flags = tcp_flag::kSyn;
  probe.remote = stranger(random());
  if (below(2) != 0) return;
  // Any port that RSS would bring to this worker.
  do {
    probe.external.port = 1 + below(0xffff);
  } while (steering_.owner_of_port(probe.external.port) != worker_);
}

}  // namespace cuckoowall::bench
