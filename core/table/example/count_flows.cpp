// Counts the packets of each flow, and reports a flow once it has been idle for 30 ticks.

#include <cuckoopp/table.h>

#include <array>
#include <cstdint>
#include <cstdio>
#include <exception>
#include <span>

namespace {

// Keys are compared as bytes, so this one has no padding.
struct Flow {
  uint32_t source;
  uint32_t destination;
  uint16_t source_port;
  uint16_t destination_port;
};

using Counts = cuckoopp::TimedTable<Flow, unsigned>;
constexpr cuckoopp::Lifetime kIdle = 30;

void report(const Flow& flow, unsigned packets) {
  std::printf("port %u: %u packets\n", flow.destination_port, packets);
}

void count(Counts& counts, std::span<const Flow> burst) {
  const cuckoopp::Mask all = cuckoopp::first_n(burst.size());
  std::array<cuckoopp::Slot, cuckoopp::kMaxBatch> slots;
  const cuckoopp::Mask hits = counts.find_and_refresh(burst.data(), all, kIdle, slots.data());

  // Hits come first, because an insert may move the entries that the slots point to.
  for (const unsigned i : cuckoopp::SetBits(hits)) ++counts.value(slots[i]);
  for (const unsigned i : cuckoopp::SetBits(all & ~hits)) {
    const cuckoopp::Slot slot = counts.insert(burst[i], 0, kIdle, report).slot;
    if (slot != cuckoopp::kNoSlot) ++counts.value(slot);
  }
}

}  // namespace

int main() try {
  Counts counts({.capacity = Counts::capacity_for(100'000), .paging = cuckoopp::Paging::eager});
  const Flow web{0xc0000201, 0xc6336401, 40000, 443};
  const Flow dns{0xc0000201, 0xc6336435, 40001, 53};

  count(counts, std::array{web, dns, web, dns});
  counts.advance(20, report);
  count(counts, std::array{web});
  for (const uint64_t tick : {40, 60}) {
    counts.advance(tick, report);
    counts.sweep(counts.bucket_count(), report);
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "count_flows: %s\n", error.what());
  return 1;
}
