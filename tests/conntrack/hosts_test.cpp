#include "conntrack/hosts.h"

#include <gtest/gtest.h>

#include <map>
#include <random>

namespace cuckoowall {
namespace {

// Few of the hosts fit in the small table, and they come and go, so records lie in both.
TEST(Hosts, CountAsAMapDoes) {
  constexpr uint32_t kAddresses = cuckoopp::kMaxBatch;
  Hosts<Ipv4> hosts(kAddresses, {cuckoopp::Secret::from_seed(1)});
  std::array<Ipv4, kAddresses> addresses;
  for (uint32_t n = 0; n < kAddresses; ++n) addresses[n] = Ipv4::of(0x0a000001 + n);
  std::map<size_t, uint32_t> model;
  std::mt19937 random(1);
  for (int step = 0; step < 2000; ++step) {
    const size_t n = random() % kAddresses;
    const int change = model.contains(n) && random() % 4 != 0 ? -1 : 1;
    ASSERT_TRUE(hosts.update(addresses[n], [&](Host& host) { host.flows += change; }));
    model[n] += change;
    if (model[n] == 0) model.erase(n);

    std::map<size_t, uint32_t> found;
    hosts.find_each(addresses.data(), cuckoopp::first_n(kAddresses),
                    [&](size_t position, const Host& host) { found[position] += host.flows; });
    ASSERT_EQ(found, model);
    ASSERT_EQ(hosts.size(), model.size());
    ASSERT_EQ(hosts.find(addresses[n]) != nullptr, model.contains(n));
  }
}

TEST(Hosts, HaveRoomForOneMoreThanThereAreFlows) {
  constexpr uint32_t kFlows = 10'000;
  Hosts<Ipv4> hosts(kFlows, {cuckoopp::Secret::from_seed(1)});
  for (uint32_t n = 0; n <= kFlows; ++n) {
    ASSERT_TRUE(hosts.update(Ipv4::of(0x0a000001 + n), [](Host& host) { ++host.flows; }));
  }
  EXPECT_EQ(hosts.size(), kFlows + 1);
}

}  // namespace
}  // namespace cuckoowall
