#pragma once

#include <array>
#include <optional>
#include <string>

#include "app/tools/replay/observer.h"
#include "app/tools/replay/source_census.h"
#include "app/tools/replay/summary.h"

namespace cuckoowall {

// Counts what a replay does, for its summary.
class Tally final : public ReplayObserver {
 public:
  explicit Tally(const Policy& policy) : policy_(policy) {}

  void decided(const InputFrame& frame, const Packet& packet) override;
  void replied(const InputFrame& /*cause*/, const Reply& /*reply*/) override {}
  void logged(const Event& event) override;

  Summary summary(Counters counters) const;

  // Set if no frame came from the inside networks, which is nearly always a mistake in them.
  std::optional<std::string> networks_warning() const;

 private:
  void inspect(const InputFrame& frame);
  void note_source(const Address& source, Side side);

  const Policy& policy_;
  Summary summary_;
  std::array<uint64_t, std::size(kDropReasons) + 1> drops_{};
  Timestamp first_time_;
  Timestamp latest_time_;
  PerSide<bool> saw_inside_source_;
  SourceCensus census_;
};

}  // namespace cuckoowall
