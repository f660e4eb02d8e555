#include "conntrack/hosts.h"

#include <gtest/gtest.h>

#include <map>
#include <random>

namespace cuckoowall {
namespace {

const TableSetup kSetup{cuckoopp::Secret::from_seed(1)};

HostId add_flow(Hosts<Ipv4>& hosts, Ipv4 address) {
  return hosts.add_flow(address, hosts.chain_of(address));
}

// There are four hosts to a chain, and they come and go.
TEST(Hosts, CountAsAMapDoesAndKeepTheirIds) {
  constexpr uint32_t kAddresses = 64;
  Hosts<Ipv4> hosts(kAddresses, kSetup);
  std::map<uint32_t, std::pair<HostId, uint32_t>> model;
  std::mt19937 random(1);
  for (int step = 0; step < 2000; ++step) {
    const uint32_t n = random() % kAddresses;
    if (model.contains(n) && random() % 4 != 0) {
      const bool last = --model[n].second == 0;
      ASSERT_EQ(hosts.remove_flow(model[n].first), last);
      if (last) model.erase(n);
    } else {
      const HostId id = add_flow(hosts, Ipv4::of(n));
      ++model.try_emplace(n, id, 0).first->second.second;
    }

    std::map<uint32_t, std::pair<HostId, uint32_t>> found;
    for (uint32_t address = 0; address < kAddresses; ++address) {
      const HostId id = hosts.find(Ipv4::of(address));
      if (id != kNoHost) found[address] = {id, hosts[id].flows};
    }
    ASSERT_EQ(found, model);
    ASSERT_EQ(hosts.size(), model.size());
  }
}

TEST(Hosts, HaveRoomForOneMoreThanThereAreFlows) {
  constexpr uint32_t kFlows = 10'000;
  Hosts<Ipv4> hosts(kFlows, kSetup);
  for (uint32_t n = 0; n <= kFlows; ++n) ASSERT_NE(add_flow(hosts, Ipv4::of(n)), kNoHost);
  EXPECT_EQ(hosts.size(), kFlows + 1);
}

TEST(Hosts, GiveARetiredHostANewRecordBesideItsOldOne) {
  Hosts<Ipv4> hosts(4, kSetup);
  const Ipv4 address = Ipv4::of(0x0a000001);
  const HostId old = add_flow(hosts, address);
  hosts.retire(old);
  const HostId fresh = add_flow(hosts, address);
  EXPECT_NE(fresh, old);
  EXPECT_TRUE(hosts.remove_flow(old));
  EXPECT_EQ(hosts.find(address), fresh);
  EXPECT_EQ(hosts.size(), 1U);
}

}  // namespace
}  // namespace cuckoowall
