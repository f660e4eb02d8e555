#include "bench/table/race.h"

#include <cuckoopp/region.h>
#include <cuckoopp/types.h>
#include <fmt/format.h>

#include <algorithm>
#include <stdexcept>

#include "bench/support/cores.h"
#include "bench/support/memory.h"
#include "bench/support/numbers.h"

namespace cuckoowall::bench {
namespace {

constexpr size_t kRounds = 11;
constexpr size_t kRunLength = size_t{1} << 18;

// A table up to this size may stay largely in cache, and takes longer to warm up than one that
// cannot.
constexpr size_t kCacheableBytes = size_t{128} << 20;

// The seconds that the slowest core takes over `timed`.
double slowest(size_t cores, auto&& untimed, auto&& timed) {
  std::vector<double> seconds(cores);
  on_cores(cores, [&](size_t core) {
    untimed(core);
    const double start = thread_seconds();
    timed(core);
    seconds[core] = thread_seconds() - start;
  });
  return std::ranges::max(seconds);
}

void check(const Entrant& entrant, const Trace& trace, const Tally& found) {
  Tally expected = trace.expected;
  for (size_t i = 0; !entrant.refused.empty() && i < trace.keys.size(); ++i) {
    if (!entrant.refused.contains(trace.keys[i])) continue;
    --expected.hits;
    expected.sum -= trace.keys[i][0];
  }
  if (found == expected) return;
  throw std::runtime_error(fmt::format("{} gave wrong answers: {} hits, where {} were due",
                                       entrant.name, found.hits, expected.hits));
}

// One round's keys for the tables that hold `stored`.
struct Round {
  KeyRange stored;
  Trace warm_up;
  Trace timed;
};

Round make_round(const Entrant& entrant, double miss_rate, size_t number) {
  const KeyRange& stored = entrant.stored;
  const size_t length = std::min(kRunLength, 16 * stored.size());
  const size_t warm_up = entrant.bytes <= kCacheableBytes ? 2 * length : length / 4;
  return {stored, make_trace(stored, miss_rate, warm_up, 2 * number),
          make_trace(stored, miss_rate, length, 2 * number + 1)};
}

// The untimed run brings back into cache what the other entrants pushed out: a small table, or a
// large one's page tables.
double time_lookups(const Entrant& entrant, const Round& round) {
  std::vector<Tally> found(entrant.tables.size());
  const auto look_up = [&](const Trace& trace) {
    return [&](size_t core) { found[core] = entrant.tables[core]->look_up(trace.keys); };
  };
  const double seconds = slowest(found.size(), look_up(round.warm_up), look_up(round.timed));
  for (const Tally& tally : found) check(entrant, round.timed, tally);
  return seconds;
}

// Finds out which of `keys` were refused. No more than `count` may be missing.
void note_refusals(Entrant& entrant, std::span<const Key> keys, size_t count) {
  if (100 * (entrant.refused.size() + count) > entrant.stored.size()) {
    throw std::runtime_error(fmt::format("{} was full before it held {} keys; lower the load",
                                         entrant.name, entrant.stored.size()));
  }
  for (size_t i = 0; i < keys.size() && count != 0; ++i) {
    if (entrant.tables[0]->look_up(keys.subspan(i, 1)).hits != 0) continue;
    entrant.refused.insert(keys[i]);
    --count;
  }
}

// Prefetches far enough ahead to keep as many reads in flight as any processor can.
uint64_t read_lines(const cuckoopp::Region& region, std::span<const uint32_t> lines) {
  constexpr size_t kAhead = 64;
  constexpr size_t kWords = cuckoopp::kCacheLine / sizeof(uint64_t);
  const auto* words = static_cast<const uint64_t*>(region.data());
  uint64_t sum = 0;
  for (size_t i = 0; i < lines.size(); ++i) {
    if (i + kAhead < lines.size()) __builtin_prefetch(words + lines[i + kAhead] * kWords);
    sum += words[lines[i] * kWords];
  }
  return sum;
}

}  // namespace

Entrant enter(const System& system, size_t capacity, size_t cores, KeyShape shape) {
  Entrant entrant{.name = std::string(system.name),
                  .stored = {.shape = shape},
                  .bytes = system.bytes_for(capacity)};
  entrant.tables.resize(cores);
  const double before = huge_page_bytes();
  on_cores(cores, [&](size_t core) { entrant.tables[core] = system.make(capacity); });
  entrant.huge_page_share =
      std::clamp((huge_page_bytes() - before) / (entrant.bytes * cores), 0.0, 1.0);
  return entrant;
}

void fill(std::span<Entrant> entrants, size_t entries) {
  for (bool more = true; more;) {
    more = false;
    for (Entrant& entrant : entrants) {
      KeyRange& stored = entrant.stored;
      if (stored.size() >= entries) continue;
      const size_t count = std::min(kRunLength, entries - stored.size());
      const auto keys = KeyRange{stored.shape, stored.last, stored.last + count}.keys();
      std::vector<size_t> taken(entrant.tables.size());
      const auto insert = [&](size_t core) { taken[core] = entrant.tables[core]->insert(keys); };
      entrant.insert_seconds += slowest(entrant.tables.size(), [](size_t) {}, insert);
      stored.last += count;
      if (taken[0] != count) note_refusals(entrant, keys, count - taken[0]);
      more = true;
    }
  }
}

std::vector<double> race_lookups(std::span<const Entrant> entrants, double miss_rate) {
  std::vector<std::vector<double>> samples(entrants.size());
  for (size_t number = 0; number < kRounds; ++number) {
    Round round;
    for (size_t i = 0; i < entrants.size(); ++i) {
      const KeyRange& stored = entrants[i].stored;
      if (round.stored != stored) {
        round = make_round(entrants[i], miss_rate, number);
      }
      const double seconds = time_lookups(entrants[i], round);
      samples[i].push_back(entrants[i].tables.size() * round.timed.keys.size() / seconds / 1e6);
    }
  }
  std::vector<double> rates(entrants.size());
  std::ranges::transform(samples, rates.begin(), median);
  return rates;
}

Limit measure_limit(size_t bucket_bytes, size_t entry_bytes, size_t cores) {
  std::vector<cuckoopp::Region> regions(cores);
  on_cores(cores, [&](size_t core) {
    regions[core] = {bucket_bytes + entry_bytes, -1, cuckoopp::Paging::eager};
  });
  const size_t bucket_lines = bucket_bytes / cuckoopp::kCacheLine;
  const size_t entry_lines = entry_bytes / cuckoopp::kCacheLine;
  uint64_t counter = 0;
  const auto rate = [&](size_t lines_each) {
    std::vector<uint32_t> lines(kRunLength * lines_each);
    const auto read = [&](size_t core) {
      if (read_lines(regions[core], lines) != 0) throw std::logic_error("fresh memory is not zero");
    };
    std::vector<double> rates;
    for (size_t round = 0; round < kRounds; ++round) {
      for (size_t i = 0; i < lines.size(); ++i) {
        const uint64_t draw = scramble(++counter);
        lines[i] = i % lines_each == 0 ? draw % bucket_lines : bucket_lines + draw % entry_lines;
      }
      rates.push_back(cores * kRunLength / slowest(cores, [](size_t) {}, read) / 1e6);
    }
    return median(rates);
  };
  return {.misses = rate(1), .hits = rate(2)};
}

}  // namespace cuckoowall::bench
