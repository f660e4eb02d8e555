#include "bench/table/workload.h"

#include <bit>

namespace cuckoowall::bench {
namespace {

struct FiveTuple {
  uint32_t source;
  uint32_t destination;
  uint16_t source_port;
  uint16_t destination_port;
  uint32_t protocol;
};

// A host in 10.0.0.0/8 has 1,024 flows, on consecutive ports, to 16 servers in 198.18.0.0/15.
Key five_tuple(uint64_t number) {
  const bool dns = number % 8 == 0;
  return std::bit_cast<Key>(FiveTuple{
      .source = __builtin_bswap32(0x0a000000 + number / 1024),
      .destination = __builtin_bswap32(0xc6120000 + number % 16),
      .source_port = __builtin_bswap16(32768 + number % 1024),
      .destination_port = __builtin_bswap16(dns ? 53 : 443),
      .protocol = dns ? 17U : 6U,
  });
}

Key key_number(KeyShape shape, uint64_t number) {
  if (shape == KeyShape::five_tuples) return five_tuple(number);
  return {scramble(2 * number + 1), scramble(2 * number + 2)};
}

}  // namespace

std::vector<Key> KeyRange::keys() const {
  std::vector<Key> result(size());
  for (size_t i = 0; i < size(); ++i) result[i] = key_number(shape, first + i);
  return result;
}

Trace make_trace(const KeyRange& stored, double miss_rate, size_t length, uint64_t seed) {
  constexpr uint64_t kAbsentKeys = uint64_t{1} << 30;
  uint64_t counter = scramble(seed + 1);
  Trace trace{.keys = std::vector<Key>(length)};
  for (Key& key : trace.keys) {
    const bool miss = static_cast<double>(scramble(++counter) >> 11) * 0x1p-53 < miss_rate;
    const uint64_t draw = scramble(++counter);
    key = key_number(stored.shape,
                     miss ? stored.last + draw % kAbsentKeys : stored.first + draw % stored.size());
    if (!miss) trace.expected.add(key[0]);
  }
  return trace;
}

}  // namespace cuckoowall::bench
