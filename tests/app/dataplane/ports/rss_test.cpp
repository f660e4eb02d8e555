#include "app/dataplane/ports/rss.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <optional>
#include <random>

#include "tests/app/dataplane/ports/nic.h"

namespace cuckoowall {
namespace {

constexpr PortRange kUsualPorts{1024, 65535};

// Of some random flows of both families, how many packets, one each way, miss their owner.
int strays(uint32_t workers, std::optional<PortRange> ports, size_t table_size) {
  const Steering steering(workers, ports);
  const Rss inside = rss_for(steering, Side::inside, kShortestRssKey, table_size, workers);
  const Rss outside = rss_for(steering, Side::outside, kShortestRssKey, table_size, workers);
  std::mt19937_64 random(workers);
  const auto any_port = [&] { return static_cast<uint16_t>(random()); };
  const auto any_v4 = [&] { return Ipv4::of(random()); };
  const auto any_v6 = [&] { return Ipv6{Be64::of(random()), Be64::of(random())}; };

  int count = 0;
  const auto send = [&](uint8_t owner, Endpoint host, Endpoint external, Endpoint remote) {
    count += queue_for(inside, host, remote) != owner;
    count += queue_for(outside, remote, external) != owner;
  };
  for (int flow = 0; flow < 300; ++flow) {
    const Endpoint host{any_v4(), any_port()};
    const uint8_t owner = steering.owner_of(host.address.v4());
    Endpoint external = host;
    if (ports) {
      std::uniform_int_distribution<uint16_t> pool_port(ports->first, ports->last);
      do {
        external = {any_v4(), pool_port(random)};
      } while (steering.home_of_port(external.port) != owner);
    }
    send(owner, host, external, {any_v4(), any_port()});

    const Endpoint host_v6{any_v6(), any_port()};
    const Endpoint remote_v6{any_v6(), any_port()};
    send(steering.owner_of(host_v6.address.v6(), remote_v6.address.v6()), host_v6, host_v6,
         remote_v6);
  }
  return count;
}

TEST(Rss, NeedsNoHandOffWithNat) {
  for (uint32_t workers = 1; workers <= 16; ++workers) {
    EXPECT_EQ(strays(workers, kUsualPorts, 128), 0) << workers;
  }
}

TEST(Rss, NeedsNoHandOffWithoutNat) {
  for (uint32_t workers = 1; workers <= 16; ++workers) {
    EXPECT_EQ(strays(workers, std::nullopt, 128), 0) << workers;
  }
}

TEST(Rss, NeedsNoHandOffInASmallRangeOfPorts) {
  for (const PortRange ports :
       {PortRange{40000, 40015}, {1000, 1300}, {50001, 53000}, {1, 20000}}) {
    for (uint32_t workers = 1; workers <= 16; ++workers) {
      EXPECT_EQ(strays(workers, ports, 128), 0) << ports.first << " on " << workers;
    }
  }
}

TEST(Rss, IgnoresTheFurtherBitsThatALongTableUses) {
  EXPECT_EQ(strays(5, kUsualPorts, 512), 0);
  EXPECT_EQ(strays(5, std::nullopt, 2048), 0);
}

TEST(Rss, AShortTableIsExactOnlyForAPowerOfTwoOfWorkers) {
  for (uint32_t workers = 1; workers <= 16; ++workers) {
    const Rss rss = rss_for(Steering(workers, kUsualPorts), Side::outside, 40, 64, workers);
    EXPECT_EQ(rss.exact, std::has_single_bit(workers)) << workers;
    EXPECT_EQ(strays(workers, kUsualPorts, 64) == 0, rss.exact) << workers;
  }
}

TEST(Rss, UsesOnlyTheQueuesThatThereAre) {
  const Rss rss = rss_for(Steering(5, kUsualPorts), Side::inside, 40, 128, 2);
  EXPECT_EQ(std::ranges::max(rss.table), 1);
  EXPECT_FALSE(rss.exact);
}

}  // namespace
}  // namespace cuckoowall
