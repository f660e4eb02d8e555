#include "app/tools/bench/rig.h"

#include <fmt/core.h>
#include <rte_lcore.h>

#include <future>

#include "app/dataplane/affinity.h"
#include "app/support/error.h"
#include "app/support/rules.h"

namespace cuckoowall::bench {
namespace {

// An lcore, with a mempool cache, for as long as it lives.
struct Lcore {
  explicit Lcore(uint32_t cpu) {
    pin_this_thread(cpu);
    if (rte_thread_register() != 0) throw Error::failed("cannot make an lcore");
  }
  Lcore(const Lcore&) = delete;
  ~Lcore() { rte_thread_unregister(); }
};

}  // namespace

Rig::Rig(const Workload& workload, Arrival arrival, std::vector<uint32_t> cpus)
    : arrival_(arrival),
      cpus_(std::move(cpus)),
      policy_(std::make_shared<Policy>(make_config(workload), workload.workers, Traffic::live)),
      inboxes_(workload.workers),
      stations_(workload.workers) {
  require_memory(*policy_);
  std::vector<std::vector<uint32_t>> numbers(workload.workers);
  for (uint32_t number = 0; number < workload.flows; ++number) {
    const FlowEnds ends = flow_ends(workload, number);
    const size_t owner = policy_->owner_of({ends.protocol, ends.inside, ends.remote});
    numbers[arrival == Arrival::steered ? owner : scatter(~number) % workload.workers].push_back(
        number);
  }
  on_every_cpu([&](size_t index) {
    if (numbers[index].empty())
      throw Error::bad_input("there are too few flows for every worker to have some");
    stations_[index] = std::make_unique<Station>(
        policy_, index, inboxes_, Generator(workload, numbers[index], policy_->steering(), index));
  });
}

Usage Rig::usage() const {
  Usage total;
  for (const auto& station : stations_) total += station->worker().pipeline().usage();
  return total;
}

Timing Rig::run(const Run& run) {
  uint64_t most = run.packets;
  for (const auto& station : stations_) {
    if (run.packets == 0) most = std::max<uint64_t>(most, station->flows());
  }
  const uint64_t rounds = (most + Feeder::kRound - 1) / Feeder::kRound;
  Meeting meeting(stations_.size());
  std::vector<Timing> timings(stations_.size());
  on_every_cpu([&](size_t index) {
    try {
      timings[index] = stations_[index]->run(run, rounds, now_,
                                             arrival_ == Arrival::unsteered ? &meeting : nullptr);
    } catch (...) {
      meeting.cancel();
      throw;
    }
  });
  now_ += run.span;

  Timing total;
  double rate = 0;
  for (const Timing& timing : timings) {
    total.packets += timing.packets;
    total.missing += timing.missing;
    total.bursts.insert(total.bursts.end(), timing.bursts.begin(), timing.bursts.end());
    rate += 1 / timing.nanoseconds;
  }
  if (total.missing != 0) {
    throw Error::failed(fmt::format("{} of the benchmark's packets were wrongly dropped. Drops:{}",
                                    total.missing, drops()));
  }
  total.nanoseconds = 1 / rate;
  return total;
}

void Rig::establish() {
  for (const Pattern step : {Pattern::opening, Pattern::answering, Pattern::completing}) {
    run({.pattern = step, .span = {}});
  }
}

void Rig::empty() { now_ += std::chrono::hours(25); }

std::string Rig::drops() const {
  Counters total;
  for (const auto& station : stations_) total += station->worker().pipeline().counters();
  std::string text;
  for (const DropReasonInfo& info : kDropReasons) {
    if (total[info.reason] != 0) text += fmt::format(" {} {}", info.name, total[info.reason]);
  }
  return text;
}

void Rig::on_every_cpu(const std::function<void(size_t)>& work) const {
  std::vector<std::future<void>> threads;
  threads.reserve(stations_.size());
  for (size_t index = 0; index < stations_.size(); ++index) {
    threads.push_back(std::async(std::launch::async, [&, index] {
      const Lcore lcore(cpus_[index]);
      work(index);
    }));
  }
  for (auto& thread : threads) thread.get();
}

}  // namespace cuckoowall::bench
