#include "app/tools/replay/source_census.h"

#include <functional>

namespace cuckoowall {
namespace {

Prefix subnet_of(const Address& address) {
  const uint8_t length = address.family() == Family::ipv4 ? 24 : 64;
  return {Prefix{address, length}.first(), length};
}

}  // namespace

void SourceCensus::count(const Address& source) {
  ++frames_[subnet_of(source).address];
  if (frames_.size() <= kMaxPrefixes) return;
  for (auto entry = frames_.begin(); entry != frames_.end();) {
    entry = --entry->second == 0 ? frames_.erase(entry) : std::next(entry);
  }
}

std::vector<Prefix> SourceCensus::busiest(size_t limit) const {
  std::multimap<uint64_t, Address, std::greater<>> ranking;
  for (const auto& [address, frames] : frames_) ranking.emplace(frames, address);
  std::vector<Prefix> prefixes;
  for (const auto& [frames, address] : ranking) {
    if (prefixes.size() < limit) prefixes.push_back(subnet_of(address));
  }
  return prefixes;
}

}  // namespace cuckoowall
