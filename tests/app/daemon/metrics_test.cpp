#include "app/daemon/metrics.h"

#include <sys/socket.h>

#include "tests/app/daemon/expectations.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::StartsWith;

Snapshot example_snapshot() {
  Snapshot snapshot{.workers = {{}, {}}, .rules = {{"a \"b\" \\ {c}", "rule", 7}}};
  snapshot.ports = {{{}, "inside", Side::inside}, {{}, "outside", Side::outside}};
  snapshot.ports[1].rx_bytes = 9'007'199'254'740'991;
  snapshot.workers[0].counters[DropReason::table_full] = 2;
  snapshot.workers[1].counters[DropReason::table_full] = 3;
  snapshot.workers[1].usage.flows_v4 = 42;
  snapshot.routing = {.routes = 1'200'000, .taps = {.to_kernel = 9}};
  snapshot.box.sync = {
      .node = 1,
      .not_ready = "it waits",
      .peers = {{2, "198.19.0.2:4740", PeerState::behind, "", std::chrono::milliseconds(1500)},
                {.node = 3, .differences = {"the rules"}, .faults = 4}}};
  return snapshot;
}

std::string response_to(std::string_view request) {
  std::array<int, 2> ends{};
  EXPECT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
  Connection client{File(ends[0])};
  client.write(request);
  shutdown(ends[0], SHUT_WR);
  {
    Connection server{File(ends[1])};
    serve_metrics(server, example_snapshot);
  }
  std::string response;
  while (const auto line = client.read_line(SIZE_MAX, patience())) response += *line + '\n';
  return response;
}

TEST(Metrics, LabelsEachFigureAndKeepsItExact) {
  const std::string page = to_metrics(example_snapshot());
  EXPECT_THAT(page, HasSubstr("\ncuckoowall_flows_v4{worker=\"1\"} 42\n"));
  EXPECT_THAT(page, HasSubstr("\ncuckoowall_routes 1200000\n"));
  EXPECT_THAT(page, HasSubstr("\ncuckoowall_to_kernel_total 9\n"));
  EXPECT_THAT(page, HasSubstr("\ncuckoowall_drops_total{reason=\"table_full\"} 5\n"));
  EXPECT_THAT(
      page,
      HasSubstr("_port_rx_bytes_total{side=\"outside\",interface=\"outside\"} 9007199254740991\n"));
}

TEST(Metrics, ShowEachPeer) {
  const std::string page = to_metrics(example_snapshot());
  for (const std::string line :
       {R"(ready 0)", R"(sync_peer_state{peer="198.19.0.2:4740",state="behind"} 1)",
        R"(sync_peer_state{peer="198.19.0.2:4740",state="in_sync"} 0)",
        R"(sync_peer_lag_seconds{peer="198.19.0.2:4740"} 1.5)",
        R"(sync_peer_differences{peer="node 3"} 1)",
        R"(sync_peer_faults_total{peer="node 3"} 4)"}) {
    EXPECT_THAT(page, HasSubstr("\ncuckoowall_" + line + '\n'));
  }
}

TEST(Metrics, KeepsARuleNameAsText) {
  EXPECT_THAT(to_metrics(example_snapshot()),
              HasSubstr(R"(cuckoowall_rule_hits_total{section="rule",name="a \"b\" \\ {c}"} 7)"));
}

TEST(Metrics, AreAllInTheManual) {
  const std::string manual = contents_of(CUCKOOWALL_SOURCE_DIR "/docs/monitoring.md");
  std::istringstream page(to_metrics(example_snapshot()));
  constexpr std::string_view kType = "# TYPE cuckoowall_";
  for (std::string line; std::getline(page, line);) {
    if (!line.starts_with(kType)) continue;
    const std::string name = line.substr(kType.size(), line.rfind(' ') - kType.size());
    EXPECT_TRUE(manual.find('`' + name + '`') != std::string::npos) << name;
  }
}

TEST(Metrics, AreServedAtOnePathOnly) {
  EXPECT_THAT(response_to("GET /metrics?x=1 HTTP/1.1\r\nHost: box\r\n\r\n"),
              EndsWith("\r\n\r\n" + to_metrics(example_snapshot())));
  EXPECT_THAT(response_to("HEAD /metrics HTTP/1.0\n\n"), EndsWith("close\r\n\r\n"));
  EXPECT_THAT(response_to("GET /other HTTP/1.1\r\n\r\n"), StartsWith("HTTP/1.1 404"));
  EXPECT_THAT(response_to("POST /metrics HTTP/1.1\r\n\r\n"), StartsWith("HTTP/1.1 405"));
  EXPECT_EQ(response_to("GET /metrics HTTP/1.1\r\nHost: never ends"), "");
}

}  // namespace
}  // namespace cuckoowall
