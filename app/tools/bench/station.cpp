#include "app/tools/bench/station.h"

#include <algorithm>

namespace cuckoowall::bench {
namespace {

using Stopwatch = std::chrono::steady_clock;

std::shared_ptr<const LinkPlan> plan_for(const Config& config) {
  return std::make_shared<LinkPlan>(
      config,
      PerPort<Attachment>{{Attachment{kOwnMacs[kInsidePort]}, Attachment{kOwnMacs[kOutsidePort]}}});
}

}  // namespace

Station::Station(const std::shared_ptr<const Policy>& policy, uint32_t index,
                 std::span<Inbox> inboxes, Generator generator)
    : generator_(std::move(generator)),
      worker_(policy, plan_for(policy->config()),
              {.pipeline = {.worker = index, .paging = cuckoopp::Paging::eager},
               .wires = {{&feeder_.wire(kInsidePort), &feeder_.wire(kOutsidePort)}},
               .inboxes = inboxes,
               .pool = feeder_.pool()}) {}

Timing Station::run(const Run& run, uint64_t rounds, Time start, Meeting* meeting) {
  const auto wait_for_others = [&] {
    if (meeting != nullptr) meeting->attend([] {});
  };
  const uint64_t packets = run.packets != 0 ? run.packets : flows();
  const auto step = std::chrono::nanoseconds(run.span) / std::max<int64_t>(rounds, 1);
  const auto check =
      run.instead_of_pipeline != nullptr ? Feeder::Check::count : Feeder::Check::bytes;
  Timing timing{.packets = packets};
  std::chrono::nanoseconds busy{};
  generator_.rewind();
  worker_.set_hook(run.instead_of_pipeline);
  meet_gateways(start);
  for (uint64_t round = 0, left = packets; round < rounds; ++round) {
    const auto probes = std::span(probes_).first(std::min<uint64_t>(left, Feeder::kRound));
    left -= probes.size();
    generator_.fill(run.pattern, probes);
    feeder_.load(probes);
    wait_for_others();
    const Time from = start + std::chrono::floor<Time::duration>(step * round);
    busy += poll_round(run, from, step, meeting, timing);
    timing.missing += std::ranges::count_if(probes, &Probe::flow);
    timing.missing -= static_cast<int64_t>(feeder_.unload(check));
    wait_for_others();
  }
  timing.nanoseconds = static_cast<double>(busy.count()) / static_cast<double>(packets);
  return timing;
}

void Station::meet_gateways(Time now) {
  worker_.drain(now);
  for (const PortId port : kPorts) {
    const SideConfig& link = worker_.pipeline().policy()->config().sides[side_of(port)];
    worker_.learn({*link.gateway_v4, kGatewayMacs[port], port});
    worker_.learn({*link.gateway_v6, kGatewayMacs[port], port});
  }
}

// As in production, the real clock is read once for each poll.
std::chrono::nanoseconds Station::poll_round(const Run& run, Time from,
                                             std::chrono::nanoseconds step, Meeting* meeting,
                                             Timing& timing) {
  timing.bursts.reserve(timing.packets / kBurstSize + Feeder::kRound);
  Time now = from;
  const auto began = Stopwatch::now();
  auto last = began;
  for (size_t done = 0; feeder_.has_waiting();) {
    now = from + std::chrono::floor<Time::duration>(step * std::min(done, Feeder::kRound) /
                                                    Feeder::kRound);
    if (run.between_polls) run.between_polls(worker_);
    const size_t count = worker_.poll(now);
    const auto ended = Stopwatch::now();
    timing.bursts.push_back(static_cast<float>((ended - last).count()));
    last = ended;
    done += count;
  }
  if (meeting == nullptr) return last - began;
  meeting->attend([&] { worker_.drain(now); });
  while (worker_.drain(now) != 0) continue;
  return Stopwatch::now() - began;
}

}  // namespace cuckoowall::bench
