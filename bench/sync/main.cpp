// What state sync costs a worker. The real worker runs on one CPU and the real Replicator on
// another, so each report crosses between their caches as it does in the daemon. The peer is a
// stand-in that has let go of every port that it is asked about.

#include <fmt/format.h>

#include <thread>

#include "app/daemon/sync/messages.h"
#include "app/daemon/sync/replicator.h"
#include "app/dataplane/dpdk/cpus.h"
#include "app/support/command_line.h"
#include "app/support/error.h"
#include "app/tools/bench/cases.h"
#include "bench/support/rte_hash_table.h"

namespace cuckoowall::bench {
namespace {

namespace format = sync_format;

// The sync thread of a rig's box, with its peer. Its clock stands still.
class StandIn {
 public:
  explicit StandIn(const std::shared_ptr<Rig>& rig) : rig_(rig) {
    replicator_.connect(kPeer, 1, {});
    for (const format::Message& message : std::array<format::Message, 3>{
             format::Welcome{}, format::CopyBegin{}, format::CopyEnd{}}) {
      format::encode(answers_, message);
    }
    for (unsigned steps = 0; status().state != PeerState::in_sync; ++steps) {
      if (steps == 1000) throw Error::failed("the box did not get in sync");
      step();
      rig_->pipeline(0).serve_peers(kMaxPackets);
    }
  }

  PeerStatus status() const { return replicator_.status(kNow).peers.at(0); }

  Timing run_beside(const std::function<Timing()>& work) {
    std::jthread thread([this](const std::stop_token& stop) {
      pin_this_thread(cpus_for(2).back());
      while (!stop.stop_requested()) {
        if (!step()) std::this_thread::sleep_for(std::chrono::milliseconds(1));
      }
    });
    Timing timing = work();
    thread = {};
    step();
    if (status().gaps != 0)
      throw Error::failed("the sync thread fell behind. Is the machine busy?");
    return timing;
  }

 private:
  static constexpr Node kPeer = 2;
  static constexpr Time kNow{std::chrono::hours(24)};

  // The Replicator calls a worker only as it starts.
  class RigWorkers final : public WorkerJobs {
   public:
    explicit RigWorkers(Rig& rig) : rig_(rig) {}
    uint32_t count() const override { return 1; }
    std::shared_ptr<const Policy> policy() const override { return rig_.policy(); }
    void call(uint32_t worker, const std::function<void(const JobContext&)>& job) override {
      job({rig_.pipeline(worker), {}, {}});
    }

   private:
    Rig& rig_;
  };

  bool step() {
    const bool is_busy = replicator_.poll(kNow);
    ConstBytes unsent = replicator_.unsent(kPeer);
    const size_t size = unsent.size();
    for (format::Message message; format::decode(unsent, message) == format::Decoded::whole;) {
      if (std::holds_alternative<format::PortQuestion>(message))
        format::encode(answers_, format::PortAnswer{});
      if (const auto* heartbeat = std::get_if<format::Heartbeat>(&message))
        format::encode(answers_, format::Applied{heartbeat->number});
    }
    replicator_.mark_sent(kPeer, size);
    answers_.erase(answers_.begin(), answers_.begin() + replicator_.receive(kPeer, answers_, kNow));
    return is_busy;
  }

  std::shared_ptr<Rig> rig_;
  RigWorkers workers_{*rig_};
  Replicator replicator_{workers_, kNow};
  std::vector<uint8_t> answers_;
};

Case beside(const std::shared_ptr<StandIn>& peer, Case timed) {
  timed.measure = [peer, measure = timed.measure] { return peer->run_beside(measure); };
  return timed;
}

class SyncBenchmark : public Command {
 public:
  const char* name() const override { return "sync"; }
  const char* summary() const override { return "Time a worker with and without state sync"; }

  void declare(Arguments& arguments) override {
    arguments.number("--flows", {kLeastFlows * 16, kMostFlows}, flows_,
                     "Flows in the table (default: 1M)");
    arguments.number("--samples", {1, 99}, samples_, "Samples of each case (default: 9)");
    arguments.flag("--blocks", in_blocks_, "Give the hosts port blocks");
    arguments.footer("`scripts/bench sync --copy` times a full copy between two real boxes.");
  }

  void run(Verbosity /*verbosity*/) override {
    Workload alone{.ports = in_blocks_ ? HostPorts::in_blocks : HostPorts::unlimited};
    alone.flows = flows_.value_or(alone.flows);
    Workload paired = alone;
    paired.has_peer = true;
    start_eal();

    const auto opening = connection_rig(paired);
    const auto opening_peer = std::make_shared<StandIn>(opening);
    const auto carrying = std::make_shared<Rig>(paired, Arrival::steered, cpus_for(1));
    const auto carrying_peer = std::make_shared<StandIn>(carrying);
    carrying_peer->run_beside([&] { return carrying->establish(), Timing{}; });
    const std::vector<Row> rows =
        interleave({connection_case("connection", connection_rig(alone)),
                    beside(opening_peer, connection_case("connection-synced", opening)),
                    traffic_case("established", established_rig(alone), {}),
                    beside(carrying_peer, traffic_case("established-synced", carrying, {}))},
                   samples_.value_or(9));

    const auto each = [&](uint64_t bytes) {
      return static_cast<double>(bytes) /
             static_cast<double>(opening->pipeline(0).counters().flows_created);
    };
    fmt::print(
        "{}\nA connection with sync, over one without:         {:.2f}\n"
        "An established packet with sync, over one without: {:.2f}\n"
        "Bytes for each connection, before TLS and TCP:     {:.0f} to the peer, {:.0f} back\n",
        to_text({paired.flows, bytes_per_flow(paired), rows}),
        rows[1].nanoseconds / rows[0].nanoseconds, rows[3].nanoseconds / rows[2].nanoseconds,
        each(opening_peer->status().bytes_sent), each(opening_peer->status().bytes_received));
  }

 private:
  std::optional<uint64_t> flows_;
  std::optional<uint64_t> samples_;
  bool in_blocks_ = false;
};

}  // namespace
}  // namespace cuckoowall::bench

int main(int argc, char** argv) {
  cuckoowall::bench::SyncBenchmark benchmark;
  return cuckoowall::run_alone(benchmark, "scripts/bench", {argv + 1, argv + argc});
}
