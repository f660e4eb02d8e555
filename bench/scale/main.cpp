// Shows whether anything grows faster than the job needs. Each case sets up one worker's pipeline
// at a usual size and at ten times that. All times are CPU time, so a busy machine disturbs them
// little.

#include <fmt/format.h>
#include <malloc.h>

#include <algorithm>
#include <functional>

#include "app/support/command_line.h"
#include "app/support/error.h"
#include "app/tools/bench/test_packet.h"
#include "bench/support/choose_cases.h"
#include "bench/support/memory.h"
#include "bench/support/numbers.h"
#include "bench/support/report.h"
#include "config/load.h"
#include "config/port_plan.h"
#include "pipeline/pipeline.h"

namespace cuckoowall::bench {
namespace {

// A box at one size. Its flows are UDP, and each has a mapping of its own.
struct Network {
  Workload workload;
  std::function<std::shared_ptr<const Config>()> read_rules;
  std::function<FlowEnds(uint32_t)> ends_of_flow;
};

Network network_of(Workload workload) {
  workload.protocols = Protocols::udp;
  return {workload, [=] { return make_config(workload); },
          [=](uint32_t number) { return flow_ends(workload, number); }};
}

enum class Ranges : uint8_t { blocks, deterministic };

// The subscribers are the first addresses of 100.64.0.0/10, a hundred to each public address. Each
// has four flows, since ten times the 17 million of `scripts/bench subscribers` would take 30 GiB.
Network carrier_of(uint64_t subscribers, Ranges ranges) {
  constexpr uint32_t kFirstSubscriber = 0x64400001;
  constexpr uint32_t kFirstPublic = 0xc6120400;  // 198.18.4.0
  const Prefix hosts{Ipv4::of(kFirstSubscriber - 1),
                     static_cast<uint8_t>(32 - std::bit_width(subscribers + 1))};
  const uint64_t served =
      ranges == Ranges::deterministic ? PortPlan::count_hosts({hosts}) : subscribers;
  const Workload workload{.flows = 4 * subscribers, .protocols = Protocols::udp};
  std::string text = fmt::format(
      "[system]\nmax_flows = {}\nmax_flows_v6 = 1K\n"
      "[inside]\naddress = 10.0.0.1/24\ngateway = 10.0.0.2\nnetworks = 100.64.0.0/10\n"
      "[outside]\naddress = 198.18.0.1/24\ngateway = 198.18.0.2\n"
      "[nat]\npool = 198.18.4.0-{}\nmax_ports_per_host = 4096\nport_block = 128\n",
      workload.flows, to_string(Address(Ipv4::of(kFirstPublic + served / 100))));
  if (ranges == Ranges::deterministic)
    text += fmt::format("deterministic_ports = 640\ndeterministic = {}\n", to_string(hosts));
  const auto read_rules = [text] {
    const Loaded loaded = parse_config(text, "bench.ini", Purpose::replay);
    if (!loaded.config) throw Error::failed(loaded.errors.front());
    return loaded.config;
  };
  return {workload, read_rules, [=](uint32_t number) {
            FlowEnds ends = flow_ends(workload, number);
            // The factor is a prime, so each subscriber has one turn in each pass.
            ends.inside = {Ipv4::of(kFirstSubscriber + number * uint64_t{2654435761} % subscribers),
                           static_cast<uint16_t>(40'000 + number / subscribers)};
            return ends;
          }};
}

struct Dimension {
  std::string_view name;
  uint64_t large;  // ten times the usual size, or else the box's limit
  // Its arguments are the size, and the flows for a case that does not vary them.
  Network (*network)(uint64_t, uint64_t);
};

constexpr std::array kDimensions{
    Dimension{"flows", 10 << 20,
              [](uint64_t size, uint64_t) { return network_of({.flows = size}); }},
    Dimension{
        "rules", 100'000,
        [](uint64_t size, uint64_t flows) { return network_of({.flows = flows, .rules = size}); }},
    Dimension{
        "routes", 2 << 20,
        [](uint64_t size, uint64_t flows) { return network_of({.flows = flows, .routes = size}); }},
    Dimension{"subscribers-blocks", 1'000'000,
              [](uint64_t size, uint64_t) { return carrier_of(size, Ranges::blocks); }},
    Dimension{"subscribers-deterministic", 1'000'000,
              [](uint64_t size, uint64_t) { return carrier_of(size, Ranges::deterministic); }}};

double cpu_seconds_of(auto&& work) {
  const double start = thread_seconds();
  work();
  return thread_seconds() - start;
}

constexpr Time kNow{std::chrono::hours(24)};

// Nanoseconds in the pipeline for each of `count` packets. Making and checking them is not timed.
double time_packets(Pipeline& pipeline, uint64_t count, auto&& make_packet) {
  constexpr size_t kRound = 1024;  // enough to hide the reading of the clock
  std::vector<TestPacket> inputs(kRound);
  std::vector<Packet> packets(kRound);
  std::vector<std::array<uint8_t, 128>> frames(kRound);
  double seconds = 0;
  for (uint64_t done = 0; done < count; done += kRound) {
    const size_t size = std::min<uint64_t>(kRound, count - done);
    for (size_t i = 0; i < size; ++i) {
      inputs[i] = make_packet(done + i);
      packets[i] = arriving(inputs[i], frames[i].data());
    }
    seconds += cpu_seconds_of([&] {
      for (size_t at = 0; at < size; at += kBurstSize)
        pipeline.process(std::span(packets).subspan(at, std::min(kBurstSize, size - at)), kNow);
    });
    for (size_t i = 0; i < size; ++i) {
      const Packet& packet = packets[i];
      if (packet.verdict == Verdict::forward && is_rewritten(inputs[i], packet.egress, packet.data))
        continue;
      throw Error::failed(fmt::format("a packet of {} came out wrong: {} {}",
                                      to_string(inputs[i].inside), name(packet.verdict),
                                      name(packet.reason)));
    }
  }
  return seconds * 1e9 / count;
}

Row measure(const Network& network) {
  std::vector<TestFlow> flows(network.workload.flows);
  for (uint32_t number = 0; number < flows.size(); ++number) flows[number].number = number;
  const auto packet_of = [&](uint32_t number, Direction direction) {
    return next_packet(network.ends_of_flow(number), flows[number], {direction});
  };
  const auto compile = [&] {
    return std::make_shared<const Policy>(network.read_rules(), 1, Traffic::live);
  };
  malloc_trim(0);
  // A virtual machine's host may take far longer over a page's first use than the load itself does.
  constexpr size_t kBytesPerFlow = 200;
  shuffle_free_pages(kBytesPerFlow * flows.size());
  const size_t bytes_before = resident_bytes();

  std::optional<Pipeline> pipeline;
  const double load = cpu_seconds_of([&] {
    pipeline.emplace(compile(), PipelineSetup{.seed = 1, .paging = cuckoopp::Paging::eager});
    std::shared_ptr<const Routes> routes =
        make_routes(network.workload, pipeline->policy()->config());
    pipeline->swap_routes(routes);
  });
  pipeline->process({}, kNow);
  const double new_flow = time_packets(
      *pipeline, flows.size(), [&](uint32_t nth) { return packet_of(nth, Direction::outbound); });
  const double packet =
      time_packets(*pipeline, std::min<size_t>(4 * flows.size(), 1 << 20), [&](uint64_t nth) {
        return packet_of(scatter(nth) % flows.size(), kDirections[nth / kBurstSize % 2]);
      });
  const double bytes = static_cast<double>(resident_bytes()) - bytes_before;

  const double reload = cpu_seconds_of([&] {
    pipeline->apply(*pipeline->prepare(compile(), pipeline->routes()));
    while (pipeline->is_rechecking()) pipeline->process({}, kNow);
  });
  if (pipeline->usage().flows_v4 != flows.size()) throw Error::failed("the reload ended flows");
  return {{"packet_ns", rounded(packet)},
          {"new_flow_ns", rounded(new_flow)},
          {"load_s", rounded(load)},
          {"reload_s", rounded(reload)},
          {"memory_mib", rounded(bytes / (1 << 20))}};
}

class ScaleBenchmark : public Command {
 public:
  const char* name() const override { return "scale"; }
  const char* summary() const override { return "Compare usual sizes with ten times as much"; }

  void declare(Arguments& arguments) override {
    arguments.text("--cases", "A,B", cases_, "Only these cases");
    arguments.number("--shrink", {1, 1000}, shrink_, "Divide every size by this (default: 1)");
    arguments.flag("--json", json_, "Print JSON");
    arguments.footer(
        "The cases are flows, rules, routes, subscribers-blocks and subscribers-deterministic.\n"
        "Rules and routes are measured with 1M flows, and each subscriber has four.\n\n"
        "  packet_ns    An established packet\n"
        "  new_flow_ns  A packet that opens a flow and a mapping\n"
        "  load_s       Reading the rules, taking the tables' memory and adding the routes\n"
        "  reload_s     Reading the rules again, and rechecking every flow\n"
        "  memory_mib   Resident memory, without DPDK and its buffers\n\n"
        "A growth of 1 is right for the first two columns, and up to 10 for the others.");
  }

  void run(Verbosity /*verbosity*/) override {
    Report report(json_ ? Report::Format::json : Report::Format::text);
    const uint64_t shrink = shrink_.value_or(1);
    for (const Dimension& dimension :
         choose_cases<Dimension>({kDimensions.begin(), kDimensions.end()}, cases_)) {
      std::vector<Row> rows;
      for (const uint64_t size : {dimension.large / shrink / 10, dimension.large / shrink}) {
        rows.push_back({{"case", dimension.name}, {"size", size}});
        rows.back().update(measure(dimension.network(size, (1 << 20) / shrink)));
        report.record("rows", rows.back());
      }
      rows.push_back(growth(rows[0], rows[1]));
      report.show(std::string(dimension.name), rows);
    }
    report.finish();
  }

 private:
  static Row growth(const Row& usual, const Row& large) {
    Row row{{"case", "growth"}};
    for (const auto& [column, value] : large.items()) {
      if (value.is_number())
        row[column] = fmt::format("{:.1f}x", value.get<double>() / usual[column].get<double>());
    }
    return row;
  }

  std::optional<std::string> cases_;
  std::optional<uint64_t> shrink_;
  bool json_ = false;
};

}  // namespace
}  // namespace cuckoowall::bench

int main(int argc, char** argv) {
  cuckoowall::bench::ScaleBenchmark benchmark;
  return cuckoowall::run_alone(benchmark, "scripts/bench", {argv + 1, argv + argc});
}
