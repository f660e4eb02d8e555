#pragma once

// Makes a NIC's receive-side scaling compute what Steering does.
//
// Bit b of a Toeplitz hash, counted from the lowest, is the XOR of input bit k - 31 + b over every
// set key bit k, where input and key are counted from their first bit. So each set key bit copies
// a run of input bits into the low bits of the hash, reversed, and the redirection table can
// undo the reversal. The input is the source address, the destination address, and the two ports.

#include <cstdint>
#include <vector>

#include "core/net/side.h"
#include "pipeline/policy/steering.h"

namespace cuckoowall {

// Enough for IPv6 addresses and ports, and the 32 bits that the hash slides over.
inline constexpr size_t kShortestRssKey = 40;

struct Rss {
  std::vector<uint8_t> key;
  std::vector<uint16_t> table;  // the queue for each value of the hash's low bits
  bool exact = false;           // every shard goes to the queue of the worker that owns it
};

// `key_size` is at least kShortestRssKey, and `table_size` is a power of two.
Rss rss_for(const Steering& steering, Side side, size_t key_size, size_t table_size,
            uint16_t queues);

}  // namespace cuckoowall
