#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <optional>
#include <string>

#include "tests/pipeline/connection.h"

namespace cuckoowall::test {

using namespace std::chrono_literals;
using namespace tcp_flag;

inline constexpr std::string_view kForward = "forward";

inline std::string firewall_rules(const std::string& system = "max_flows = 16K\n") {
  return "[system]\nmax_flows_v6 = 1K\n" + system + "[inside]\nnetworks = 10.0.0.0/8, fd00::/8\n";
}

// It ends inside [nat], so that a test can go on with more of its keys.
inline std::string nat_rules(const std::string& pool = "203.0.113.1") {
  return firewall_rules() + "[nat]\npool = " + pool + "\n";
}

inline constexpr const char* kWebForward =
    "[forward web]\nprotocol = tcp\nexternal = 203.0.113.1:443\ninternal = 10.0.0.5:8443\n";
inline constexpr const char* kMailStatic =
    "[static mail]\nexternal = 203.0.113.30\ninternal = 10.0.0.25\n";

inline constexpr const char* kFullCone = "filtering = endpoint-independent\n";
inline constexpr const char* kMidstream = "[firewall]\ntcp_midstream = yes\n";

// A rule for TCP to one port.
inline std::string tcp_rule(const std::string& direction, unsigned port,
                            const std::string& action) {
  return "[rule " + direction + std::to_string(port) + "]\ndirection = " + direction +
         "\nprotocol = tcp\ndestination_port = " + std::to_string(port) + "\naction = " + action +
         "\n";
}

inline std::string at(std::string_view address, unsigned port) {
  return std::string(address) + ':' + std::to_string(port);
}

inline std::string host(unsigned number) {
  return to_string(Address(Ipv4::of(0x0a000100 + number)));
}

inline std::string address_of(const std::string& text) { return to_string(endpoint(text).address); }

// Its parameter is the number of workers, which must make no difference to the verdicts.
class BoxTest : public testing::TestWithParam<uint32_t> {
 protected:
  Box& start(const std::string& rules, Traffic traffic = Traffic::wire_capture) {
    return box_.emplace(rules, BoxOptions{GetParam(), traffic});
  }
  Box& box() { return box_ ? *box_ : start(nat_rules()); }

  const Result& outbound(const Frame& frame) { return box().outbound(frame); }
  const Result& inbound(const Frame& frame) { return box().inbound(frame); }

  // A handshake with initial numbers 1000 and 5000. Returns the client's public endpoint.
  std::string connect(const std::string& client, const std::string& server) {
    std::string external = outbound(tcp(client, server).seq(1000)).source();
    EXPECT_EQ(inbound(tcp(server, external, kSyn | kAck).seq(5000).ack(1001)).fate(), kForward);
    EXPECT_EQ(outbound(tcp(client, server, kAck).seq(1001).ack(5001)).fate(), kForward);
    return external;
  }

  // A warm restart: a new box with these rules is given the flows of this one.
  void restart(const std::string& rules) {
    const std::vector<FlowInfo> saved = box().flows();
    Cluster& cluster = start(rules).cluster();
    for (const FlowInfo& flow : saved) {
      cluster.workers()[cluster.policy().owner_of(flow.tuple)].restore(flow);
    }
  }

 private:
  std::optional<Box> box_;
};

// A sanitizer slows a test tenfold, so under one a suite runs only on one worker and on three.
inline auto worker_counts([[maybe_unused]] const std::vector<uint32_t>& counts) {
#ifdef CUCKOOWALL_SANITIZED
  return testing::Values(1U, 3U);
#else
  return testing::ValuesIn(counts);
#endif
}

// NOLINTBEGIN(bugprone-macro-parentheses): the argument is the name of a type
#define ON_ONE_TO_FIVE_WORKERS(Suite) \
  INSTANTIATE_TEST_SUITE_P(Workers, Suite, worker_counts({1, 2, 3, 4, 5}))

#define ON_EVERY_WORKER_COUNT(Suite) \
  using Suite = BoxTest;             \
  INSTANTIATE_TEST_SUITE_P(Workers, Suite, worker_counts({1, 2, 3, 5}))

#define ON_ONE_WORKER(Suite) \
  using Suite = BoxTest;     \
  INSTANTIATE_TEST_SUITE_P(Workers, Suite, testing::Values(1))
// NOLINTEND(bugprone-macro-parentheses)

inline std::vector<Event> events_of(const Box& box, EventKind kind) {
  std::vector<Event> found;
  std::ranges::copy_if(box.events(), std::back_inserter(found),
                       [&](const Event& event) { return event.kind == kind; });
  return found;
}

// The frame was forwarded between these endpoints, with right checksums.
inline testing::AssertionResult goes(const Result& result, const std::string& source,
                                     const std::string& destination) {
  if (result.verdict != Verdict::forward) return testing::AssertionFailure() << result.fate();
  if (result.source() != source || result.destination() != destination) {
    return testing::AssertionFailure() << result.source() << " > " << result.destination();
  }
  if (!result.frame.checksums_are_right()) return testing::AssertionFailure() << "wrong checksum";
  return testing::AssertionSuccess();
}

inline testing::AssertionResult meets(const Result& result, std::string_view fate) {
  if (result.fate() == fate) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "its fate is " << result.fate();
}

inline const std::string kA = "10.0.0.2:5000";
inline const std::string kB = "10.0.0.3:6001";
inline const std::string kServer = "198.51.100.1:80";
inline const std::string kStranger = "198.51.100.99:4444";
inline const std::string kWeb = "10.0.0.5:8443";
inline const std::string kPublicWeb = "203.0.113.1:443";
inline const std::string kA6 = "[fd00::2]:5000";
inline const std::string kServer6 = "[2001:db8::1]:80";

}  // namespace cuckoowall::test
