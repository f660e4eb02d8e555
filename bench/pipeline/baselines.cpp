#include "bench/pipeline/baselines.h"

#include <cuckoopp/table.h>

#include <bit>
#include <stdexcept>

#include "app/tools/bench/cases.h"
#include "bench/support/cores.h"
#include "bench/support/numbers.h"
#include "bench/support/rte_hash_table.h"

namespace cuckoowall::bench {
namespace {

using Keys = std::array<RteHashTable::Key, FakeNic::kRound>;

RteHashTable::Key key_of_flow(const Workload& workload, uint32_t number) {
  const FlowEnds ends = flow_ends(workload, number);
  return std::bit_cast<RteHashTable::Key>(std::array<uint32_t, 4>{
      ends.inside.address.v4().number(), ends.remote.address.v4().number(),
      uint32_t{ends.inside.port} << 16 | ends.remote.port, static_cast<uint32_t>(ends.protocol)});
}

// With as much room to spare as the flow table has.
std::shared_ptr<RteHashTable> make_table(const Workload& workload) {
  return std::make_shared<RteHashTable>(cuckoopp::Table<int, int>::capacity_for(workload.flows));
}

// The seconds that inserting every flow takes. As with packets, making the keys is not timed.
double insert_all(RteHashTable& table, const Workload& workload) {
  double seconds = 0;
  Keys keys;
  for (uint64_t first = 0; first < workload.flows; first += keys.size()) {
    const size_t count = std::min(keys.size(), workload.flows - first);
    for (size_t i = 0; i < count; ++i) keys[i] = key_of_flow(workload, first + i);
    seconds += seconds_of([&] {
      for (size_t i = 0; i < count; i += kBurstSize) {
        const size_t burst = std::min(kBurstSize, count - i);
        if (table.insert_batch(&keys[i], burst) != burst)
          throw std::runtime_error("rte_hash refused a key");
      }
    });
  }
  return seconds;
}

double look_up(const RteHashTable& table, const Workload& workload, uint64_t count,
               uint64_t& random) {
  double seconds = 0;
  Keys keys;
  std::array<RteHashTable::Value, kBurstSize> values;
  uint64_t hits = 0;
  for (uint64_t done = 0; done < count; done += keys.size()) {
    for (auto& key : keys) key = key_of_flow(workload, scatter(++random) % workload.flows);
    seconds += seconds_of([&] {
      for (size_t i = 0; i < keys.size(); i += kBurstSize) {
        hits += std::popcount(table.find_batch(&keys[i], kBurstSize, values.data()));
      }
    });
  }
  if (hits != count) throw std::runtime_error("rte_hash missed a key");
  return seconds;
}

// On the CPU that a single worker gets.
Timing timed(uint64_t operations, const std::function<double()>& seconds) {
  Timing timing{.packets = operations};
  on_cores(1,
           [&](size_t) { timing.nanoseconds = seconds() * 1e9 / static_cast<double>(operations); });
  return timing;
}

}  // namespace

Case rte_hash_lookup_case(const Workload& workload) {
  const auto table = make_table(workload);
  insert_all(*table, workload);
  return {"rte_hash-lookup", 1, [=, random = uint64_t{0}]() mutable {
            return timed(kSamplePackets, [&] {
              look_up(*table, workload, kSamplePackets / 8, random);
              return look_up(*table, workload, kSamplePackets, random);
            });
          }};
}

Case rte_hash_insert_case(const Workload& workload) {
  const auto table = make_table(workload);
  const uint64_t fillings = fillings_for(workload.flows);
  return {"rte_hash-insert", 1, [=] {
            return timed(fillings * workload.flows, [&] {
              double seconds = 0;
              for (uint64_t filling = 0; filling < fillings; ++filling) {
                for (uint32_t n = 0; n < workload.flows; ++n)
                  table->erase(key_of_flow(workload, n));
                seconds += insert_all(*table, workload);
              }
              return seconds;
            });
          }};
}

}  // namespace cuckoowall::bench
