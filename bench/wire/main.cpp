// Times `cuckoowall run` through a real driver, beside testpmd, which only passes frames on.
//
//   the generator, on one CPU  <== two memif links ==>  the program under test, on another
//
// Each sample starts the program anew and sends it the same traffic: first as fast as it goes, for
// the rate, and then at a steady pace, for the latency.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "app/dataplane/dpdk/cpus.h"
#include "app/support/command_line.h"
#include "bench/support/choose_cases.h"
#include "bench/support/numbers.h"
#include "bench/support/report.h"
#include "bench/wire/program.h"

namespace cuckoowall::bench {
namespace {

constexpr std::chrono::microseconds kPace{2};

// One program in one case, with a value for each round in which it lost nothing.
struct Samples {
  std::vector<double> packet_rates;  // millions a second
  std::vector<double> flow_rates;
  std::vector<double> starved_shares;
  std::vector<double> median_latencies;  // microseconds
  std::vector<double> tail_latencies;
  size_t lossy_rounds = 0;
};

void take_sample(const Program& program, const Recipe& recipe, uint64_t paced_packets, uint32_t cpu,
                 Samples& samples) {
  const RunningProgram running(program, recipe, cpu);
  WireTraffic traffic(recipe);
  WireGenerator generator(running.sockets(), program.forwarding, traffic);
  generator.run(traffic.opening_packets());
  if (recipe.long_flows != 0) generator.run(recipe.packets / 16);  // fills the caches

  const uint32_t flows_before = traffic.flows_opened();
  const WireTiming flat_out = generator.run(recipe.packets);
  const uint32_t flows = traffic.flows_opened() - flows_before;
  std::vector<double> latencies = generator.run(paced_packets, kPace).latencies;
  std::ranges::sort(latencies);

  samples.packet_rates.push_back(recipe.packets / flat_out.seconds / 1e6);
  samples.flow_rates.push_back(flows / flat_out.seconds / 1e6);
  samples.starved_shares.push_back(flat_out.starved_share);
  samples.median_latencies.push_back(latencies.at(latencies.size() / 2));
  samples.tail_latencies.push_back(latencies.at(latencies.size() * 999 / 1000));
}

// A program that lost packets in any round has no rate without loss.
Row row_of(const Recipe& recipe, const Program& program, const Samples& samples,
           const Samples& testpmd) {
  Row row{{"case", recipe.name}, {"program", program.name}};
  if (samples.lossy_rounds == 0) {
    const double rate = median(samples.packet_rates);
    row.update({{"mpps", rounded(rate)},
                {"mpps_min", rounded(std::ranges::min(samples.packet_rates))},
                {"mpps_max", rounded(std::ranges::max(samples.packet_rates))},
                {"new_flows", rounded(median(samples.flow_rates))},
                {"share", rounded(rate / median(testpmd.packet_rates))},
                {"us_p50", rounded(median(samples.median_latencies))},
                {"us_p999", rounded(median(samples.tail_latencies))},
                {"starved", rounded(median(samples.starved_shares))}});
  }
  row["lossy_rounds"] = samples.lossy_rounds;
  return row;
}

class WireBenchmark : public Command {
 public:
  const char* name() const override { return "wire"; }
  const char* summary() const override { return "Time the running box over memif, beside testpmd"; }

  void declare(Arguments& arguments) override {
    arguments.text("--cases", "A,B", cases_, "Only these cases");
    arguments.number("--rounds", {1, 99}, rounds_, "Samples of each case (default: 5)");
    arguments.number("--flows", {4 << 10, 8 << 20}, flows_,
                     "The size of the cases: see below (default: 1M)");
    arguments.texts("--also", "PROGRAM", others_, "Measure this build of cuckoowall too");
    arguments.flag("--json", json_, "Print JSON");
    arguments.footer(
        "The cases, with N for --flows. Every frame has 64 bytes.\n"
        "  established-1K  TCP and UDP, both ways, on 1,024 open flows\n"
        "  established     The same on N open flows\n"
        "  new-udp         N datagrams that each open a flow\n"
        "  connections     N TCP connections of six segments\n"
        "  isp-mix         Long flows, short ones (DNS, TCP and QUIC), and 2% unsolicited\n"
        "  isp-mix-flood   The same, with as many SYNs again to a forwarded port\n\n"
        "The columns are medians of the rounds.\n"
        "  mpps, new_flows  Millions of packets, and of new flows, a second, without loss\n"
        "  share            That rate over testpmd's\n"
        "  us_p50, us_p999  Latency in microseconds at 500,000 packets a second\n"
        "  starved          The share of the generator's batches that found the program with\n"
        "                   nothing waiting. Near 0, the program is the limit");
  }

  void run(Verbosity /*verbosity*/) override {
    const std::vector<Recipe> recipes = choose_cases(recipes_for(flows()), cases_);
    const std::vector<Program> programs = chosen_programs();
    const std::vector<uint32_t> cpus = allowed_cpus();
    if (cpus.size() < 2) throw Error::bad_input("the generator and the box need a CPU each");
    pin_this_thread(cpus[cpus.size() - 2]);

    std::vector<Row> rows;
    for (const Recipe& recipe : recipes) {
      print_message(fmt::format("Measuring {}", recipe.name));
      const std::vector<Samples> samples = measure(recipe, programs, cpus.back());
      for (size_t i = 0; i < programs.size(); ++i)
        rows.push_back(row_of(recipe, programs[i], samples[i], samples.front()));
    }
    Report report(json_ ? Report::Format::json : Report::Format::text);
    report.record_and_show("rows",
                           fmt::format("Over memif, with --flows {}; --help explains the columns",
                                       format_size(flows())),
                           rows);
    report.finish();
  }

 private:
  uint64_t flows() const { return flows_.value_or(1 << 20); }

  // testpmd comes first, and then the cuckoowall that was built beside this program.
  std::vector<Program> chosen_programs() const {
    std::vector<Program> programs{
        {"testpmd", "dpdk-testpmd", Forwarding::unchanged},
        {"cuckoowall", std::filesystem::canonical("/proc/self/exe").replace_filename("cuckoowall"),
         Forwarding::nat_router}};
    for (const std::string& path : others_) {
      if (access(path.c_str(), X_OK) != 0)
        throw Error::bad_input(fmt::format("cannot run {}: {}", path, error_text()));
      programs.push_back({path, std::filesystem::absolute(path), Forwarding::nat_router});
    }
    return programs;
  }

  // The programs take turns, so that a noisy minute hits them alike. Loss by a box is a result, but
  // loss by testpmd is a fault of the benchmark.
  std::vector<Samples> measure(const Recipe& recipe, const std::vector<Program>& programs,
                               uint32_t cpu) const {
    std::vector<Samples> samples(programs.size());
    for (uint64_t round = 0; round < rounds_.value_or(5); ++round) {
      for (size_t i = 0; i < programs.size(); ++i) {
        const auto fault = [&](const std::exception& error) {
          return fmt::format("{} in {}: {}", programs[i].name, recipe.name, error.what());
        };
        try {
          take_sample(programs[i], recipe, flows() / 8, cpu, samples[i]);
        } catch (const PacketLoss& loss) {
          if (programs[i].forwarding == Forwarding::unchanged) throw Error::failed(fault(loss));
          if (samples[i].lossy_rounds++ == 0) warn(fault(loss));
        } catch (const Error& error) {
          throw Error::failed(fault(error));
        }
      }
    }
    return samples;
  }

  std::optional<std::string> cases_;
  std::optional<uint64_t> rounds_;
  std::optional<uint64_t> flows_;
  std::vector<std::string> others_;
  bool json_ = false;
};

}  // namespace
}  // namespace cuckoowall::bench

int main(int argc, char** argv) {
  cuckoowall::bench::WireBenchmark benchmark;
  return cuckoowall::run_alone(benchmark, "scripts/bench", {argv + 1, argv + argc});
}
