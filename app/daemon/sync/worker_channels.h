#pragma once

#include <deque>
#include <vector>

#include "app/daemon/control/workers.h"
#include "pipeline/sync/channel.h"

namespace cuckoowall {

// The sync thread's end of every worker's channel. No order is lost: one that finds the ring full
// waits here.
class WorkerChannels {
 public:
  // How many orders each worker had been given at some moment.
  using Mark = std::vector<uint64_t>;

  explicit WorkerChannels(WorkerJobs& workers) : waiting_(workers.count()) {
    for (uint32_t worker = 0; worker < workers.count(); ++worker) {
      workers.call(worker, [&](const WorkerJobs::JobContext& context) {
        channels_.push_back(context.pipeline.sync_channel());
      });
    }
  }

  WorkerChannels(const WorkerChannels&) = delete;
  ~WorkerChannels() {
    for (const auto& channel : channels_) channel->is_abandoned = true;
  }

  uint32_t size() const { return channels_.size(); }
  SyncChannel& operator[](uint32_t worker) const { return *channels_[worker]; }

  void give(uint32_t worker, const auto& order) {
    if (waiting_[worker].empty() && channels_[worker]->orders.push(order)) return;
    waiting_[worker].emplace_back(order);
    ++backlog_;
  }
  void give_all(const auto& order) {
    for (uint32_t worker = 0; worker < size(); ++worker) give(worker, order);
  }

  // Passes on the orders that wait, and returns whether none is left.
  bool flush() {
    for (uint32_t worker = 0; backlog_ != 0 && worker < size(); ++worker) {
      const auto push = [&](const auto& order) { return channels_[worker]->orders.push(order); };
      for (auto& orders = waiting_[worker]; !orders.empty() && std::visit(push, orders.front());) {
        orders.pop_front();
        --backlog_;
      }
    }
    return backlog_ == 0;
  }

  // Only once `flush` has returned true.
  Mark mark() const {
    Mark marks;
    for (const auto& channel : channels_) marks.push_back(channel->orders.written());
    return marks;
  }
  bool has_passed(const Mark& marks) const {
    for (uint32_t worker = 0; worker < size(); ++worker) {
      if (channels_[worker]->orders.read() < marks[worker]) return false;
    }
    return true;
  }

  uint64_t lost_reports() const {
    uint64_t count = 0;
    for (const auto& channel : channels_) count += channel->lost_reports.load();
    return count;
  }

 private:
  std::vector<std::shared_ptr<SyncChannel>> channels_;
  std::vector<std::deque<SyncChannel::Orders::Any>> waiting_;
  size_t backlog_ = 0;
};

}  // namespace cuckoowall
