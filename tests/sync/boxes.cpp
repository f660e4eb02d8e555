#include "tests/sync/boxes.h"

#include "pipeline/sync/channel.h"

namespace cuckoowall::test {

SyncedBox::SyncedBox(const std::string& rules, uint32_t workers, Time start,
                     const std::vector<FlowInfo>& saved)
    : Box(rules, {workers, Traffic::live}), workers_(workers) {
  wait(start - now());
  for (const FlowInfo& flow : saved)
    cluster().workers()[cluster().policy().owner_of(flow.tuple)].restore(flow);
  for (Pipeline& worker : cluster().workers()) worker.finish_restore();
  replicator_.emplace(static_cast<WorkerJobs&>(*this), now());
}

void SyncedBox::call(uint32_t worker, const std::function<void(const JobContext&)>& job) {
  job({cluster().workers()[worker], {}, {}});
}

bool SyncedBox::run_worker(uint32_t worker, size_t budget) {
  Pipeline& pipeline = cluster().workers()[worker % workers_];
  if (pipeline.is_rechecking()) pipeline.process({}, now());
  return pipeline.serve_peers(budget);
}

bool SyncedBox::run_workers() {
  bool any = false;
  for (uint32_t worker = 0; worker < workers_; ++worker) any |= run_worker(worker, 256);
  return any;
}

void SyncedBox::fill_rings() {
  for (Pipeline& worker : cluster().workers()) {
    SyncChannel::Reports& reports = worker.sync_channel()->reports;
    while (reports.push(sync_report::Update<FlowInfo>{}, 512)) continue;
  }
}

Boxes::Boxes(Node count, std::string rules) : count_(count), rules_(std::move(rules)) {
  for (Node node = 1; node <= count; ++node) start(node);
  settle();
}

std::string Boxes::rules_for(Node node, const std::string& rules) const {
  const auto address = [](unsigned number) {
    return "198.19.0." + std::to_string(number) + ":4740";
  };
  std::string peers;
  for (Node peer = 1; peer <= count_; ++peer) {
    if (peer != node) peers += (peers.empty() ? "" : ", ") + address(peer);
  }
  return "[sync]\nnode = " + std::to_string(node) + "\nlisten = " + address(node) +
         "\npeers = " + peers + "\nkey_file = sync.key\nready_timeout = never\n" +
         (rules.empty() ? rules_ : rules);
}

void Boxes::start(Node node, const std::string& rules, const std::vector<FlowInfo>& saved) {
  crash(node);
  boxes_[node] = std::make_unique<SyncedBox>(rules_for(node, rules), node, now_, saved);
  ++incarnations_[node];
}

void Boxes::reload(Node node, const std::string& rules) {
  boxes_[node]->reload(rules_for(node, rules));
}

void Boxes::crash(Node node) {
  boxes_[node].reset();
  for (Node peer = 1; peer <= count_; ++peer) {
    cut(node, peer);
    ends_[{node, peer}] = {};
  }
}

std::vector<FlowInfo> Boxes::stop(Node node) {
  boxes_[node]->replicator().leave(now_);
  for (Node peer = 1; peer <= count_; ++peer) {
    if (ends_[{node, peer}].is_cut) continue;
    while (deliver(node, peer, SIZE_MAX) || boxes_[peer]->run_workers()) continue;
    hang_up(peer, node);
  }
  std::vector<FlowInfo> saved = boxes_[node]->flows();
  crash(node);
  return saved;
}

void Boxes::cut(Node a, Node b) { ends_[{a, b}].is_cut = ends_[{b, a}].is_cut = true; }

void Boxes::split(Node a, Node b) {
  cut(a, b);
  splits_.insert(std::minmax(a, b));
}

// A call from one that has given up the old session replaces it at the other.
void Boxes::try_to_connect(Node a, Node b) {
  if (a == b || !is_running(a) || !is_running(b) || splits_.contains(std::minmax(a, b)) ||
      ends_[{a, b}].has_session) {
    return;
  }
  for (const auto& [node, peer] : {std::pair(a, b), std::pair(b, a)}) {
    boxes_[node]->replicator().connect(peer, incarnations_[peer], now_);
    ends_[{node, peer}] = {.has_session = true, .is_cut = false};
  }
}

void Boxes::hang_up(Node node, Node peer) {
  if (is_running(node)) boxes_[node]->replicator().disconnect(peer, now_);
  ends_[{node, peer}] = {};
  cut(node, peer);
}

bool Boxes::poll(Node node) {
  if (!is_running(node)) return false;
  Replicator& replicator = boxes_[node]->replicator();
  const bool is_busy = replicator.poll(now_);
  for (Node peer = 1; peer <= count_; ++peer) {
    if (replicator.complaint(peer).empty()) continue;
    EXPECT_THAT(replicator.complaint(peer), testing::HasSubstr("silent"));
    hang_up(node, peer);
  }
  return is_busy;
}

bool Boxes::deliver(Node from, Node to, size_t bytes) {
  End& end = ends_[{to, from}];
  if (end.is_cut) return false;
  const ConstBytes unsent = boxes_[from]->replicator().unsent(to);
  bytes = std::min(bytes, unsent.size());
  end.arrived.insert(end.arrived.end(), unsent.begin(), unsent.begin() + bytes);
  boxes_[from]->replicator().mark_sent(to, bytes);
  const size_t taken = boxes_[to]->replicator().receive(from, end.arrived, now_);
  end.arrived.erase(end.arrived.begin(), end.arrived.begin() + taken);
  return bytes + taken != 0;
}

void Boxes::move_clocks(std::chrono::milliseconds time) {
  now_ += time;
  for (const auto& box : boxes_) {
    if (box) box->wait(time);
  }
}

void Boxes::settle() {
  for (unsigned quiet = 0; quiet < 2;) {
    bool any = false;
    for (Node node = 1; node <= count_; ++node) {
      if (!is_running(node)) continue;
      for (Node peer = 1; peer <= count_; ++peer) try_to_connect(node, peer);
      any |= boxes_[node]->run_workers();
      any |= poll(node);
      for (Node peer = 1; peer <= count_; ++peer) any |= deliver(node, peer, SIZE_MAX);
    }
    quiet = any ? 0 : quiet + 1;
  }
}

void Boxes::pass(std::chrono::milliseconds time) {
  settle();
  for (; time > 0ms; time -= 2s) {
    move_clocks(std::min<std::chrono::milliseconds>(time, 2s));
    settle();
  }
}

}  // namespace cuckoowall::test
