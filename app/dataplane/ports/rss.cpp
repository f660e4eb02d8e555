#include "app/dataplane/ports/rss.h"

#include <algorithm>
#include <array>
#include <bit>

namespace cuckoowall {
namespace {

constexpr unsigned kSliceBits = std::countr_zero(Steering::kSlices);

// Where the fields of the hash's input end, in bits.
constexpr unsigned kIpv4SourceEnd = 32;
constexpr unsigned kIpv4DestinationEnd = 64;
constexpr unsigned kIpv4DestinationPortEnd = 96;
constexpr unsigned kIpv6AddressBits = 128;

// Where the runs end whose XOR is the slice.
//
// IPv4 needs one on each side. In IPv6 both of those fall within the source address, so each key
// also has the other's run, moved to the destination address: a flow then hashes alike both ways.
// A third run, which IPv4's input is too short to reach, is the end of the inside IPv6 address.
std::array<unsigned, 3> run_ends(const Steering& steering, Side side) {
  const unsigned outbound = kIpv4SourceEnd;
  const unsigned inbound =
      steering.translates() ? kIpv4DestinationPortEnd - steering.port_shift() : kIpv4DestinationEnd;
  if (side == Side::inside) return {outbound, kIpv6AddressBits + inbound, kIpv6AddressBits};
  return {inbound, kIpv6AddressBits + outbound, 2 * kIpv6AddressBits};
}

uint32_t reversed(uint32_t value, unsigned bits) {
  uint32_t result = 0;
  for (unsigned bit = 0; bit < bits; ++bit) result = result << 1 | (value >> bit & 1U);
  return result;
}

}  // namespace

Rss rss_for(const Steering& steering, Side side, size_t key_size, size_t table_size,
            uint16_t queues) {
  // A short table gets the slice's low bits, which is enough for a power of two of workers.
  const unsigned bits = std::min<unsigned>(kSliceBits, std::countr_zero(table_size));
  Rss rss{std::vector<uint8_t>(key_size), std::vector<uint16_t>(table_size), true};
  for (const unsigned end : run_ends(steering, side)) {
    const unsigned key_bit = end - bits + 31;
    rss.key[key_bit / 8] |= 0x80U >> (key_bit % 8);
  }
  for (uint32_t hash = 0; hash < table_size; ++hash) {
    rss.table[hash] = steering.owner_of_slice(reversed(hash, bits)) % queues;
  }
  for (uint32_t slice = 0; slice < Steering::kSlices; ++slice) {
    rss.exact &= rss.table[reversed(slice, bits)] == steering.owner_of_slice(slice);
  }
  return rss;
}

}  // namespace cuckoowall
