#include "app/dataplane/ports/rss.h"

#include <cuckoopp/types.h>

#include <algorithm>
#include <array>
#include <bit>

namespace cuckoowall {
namespace {

constexpr unsigned kShardBits = std::countr_zero(kShards);

// Where the fields of the hash's input end, in bits.
constexpr unsigned kIpv4SourceEnd = 32;
constexpr unsigned kIpv4DestinationEnd = 64;
constexpr unsigned kIpv4DestinationPortEnd = 96;
constexpr unsigned kIpv6AddressBits = 128;

// One part of the input that goes into the shard: the XOR of `field >> k` for each set bit k of
// `taps`, where the field ends at bit `end`.
struct Term {
  unsigned end;
  uint32_t taps;

  Term in_ipv6_destination() const { return {kIpv6AddressBits + end, taps}; }
};

// IPv4 needs one term on each side. In IPv6 both of those fall within the source address, so each
// key also has the other's term, moved to the destination address: a flow then hashes alike both
// ways. A third, which IPv4's input is too short to reach, is the end of the inside IPv6 address.
std::array<Term, 3> terms_for(const Steering& steering, Side side) {
  const Term outbound{kIpv4SourceEnd, kShardTaps};
  const Term inbound = steering.translates()
                           ? Term{kIpv4DestinationPortEnd - steering.port_shift(), 1}
                           : Term{kIpv4DestinationEnd, kShardTaps};
  const Term ipv6_host{kIpv6AddressBits, kShardTaps};
  if (side == Side::inside) return {outbound, inbound.in_ipv6_destination(), ipv6_host};
  return {inbound, outbound.in_ipv6_destination(), ipv6_host.in_ipv6_destination()};
}

uint32_t reversed(uint32_t value, unsigned bits) {
  uint32_t result = 0;
  for (unsigned bit = 0; bit < bits; ++bit) result = result << 1 | (value >> bit & 1U);
  return result;
}

}  // namespace

Rss rss_for(const Steering& steering, Side side, size_t key_size, size_t table_size,
            uint16_t queues) {
  // A short table gets the shard's low bits, which is enough for a power of two of workers.
  const unsigned bits = std::min<unsigned>(kShardBits, std::countr_zero(table_size));
  Rss rss{std::vector<uint8_t>(key_size), std::vector<uint16_t>(table_size), true};
  for (const Term& term : terms_for(steering, side)) {
    for (const unsigned tap : cuckoopp::SetBits(term.taps)) {
      const unsigned key_bit = term.end - tap - bits + 31;
      rss.key[key_bit / 8] ^= 0x80U >> (key_bit % 8);
    }
  }
  for (uint32_t hash = 0; hash < table_size; ++hash) {
    rss.table[hash] = steering.owner_of_shard(reversed(hash, bits)) % queues;
  }
  for (uint32_t shard = 0; shard < kShards; ++shard) {
    rss.exact &= rss.table[reversed(shard, bits)] == steering.owner_of_shard(shard);
  }
  return rss;
}

}  // namespace cuckoowall
