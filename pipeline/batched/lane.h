#pragma once

#include "pipeline/batched/plain_batch.h"
#include "pipeline/batched/plain_packet.h"
#include "pipeline/general/general_path.h"

namespace cuckoowall {

// Takes the plain packets of one family in one burst through the stages of the batched lookup.
// Each stage is a short loop over all of them, and starts the memory reads of the next.
template <class Ip>
class Lane {
 public:
  Lane(Context& context, FlowPath<Ip>& path, const Mappings& mappings, GeneralPath& general)
      : context_(context),
        path_(path),
        flows_(path.flows()),
        mappings_(mappings),
        general_(general) {}

  // The stages, in order. Earlier bursts may be settled between any two.
  Mask start(Packet* packets, Mask which, HopLimits limits);  // returns those that it takes
  void fetch_buckets();
  void search_primaries();
  void search_secondaries();
  Mask finish_lookup();  // returns those that it has handed off

  // The packets that `serve` can settle, as things stood when it last looked.
  Mask ready() const { return hits_ | strays_; }

  // If flows have come or gone since the lookup, looks these up again. Returns whether all of them
  // are still ready.
  bool confirm(Mask run);

  // Settles those of `run` that are ready. None of them can change what happens to another flow.
  void serve(Mask run);

  // Settles one packet that is not ready, if it is an outbound one that needs no screening.
  bool open(size_t position);

 private:
  static constexpr bool kTranslates = Flows<Ip>::kTranslates;

  Mask wanted() const { return batch_.plain & ~(batch_.foreign | batch_.unmapped); }
  void steer();
  void complete_keys();
  Mask routine_among(Mask found) const;
  template <Side kFrom, Protocol kProtocol>
  void forward_all(Mask which);

  Context& context_;
  FlowPath<Ip>& path_;
  Flows<Ip>& flows_;
  const Mappings& mappings_;
  GeneralPath& general_;
  uint32_t version_ = 0;  // of the table, when the keys were completed
  cuckoopp::Candidates candidates_{};
  Mask hits_ = 0;
  Mask strays_ = 0;
  Mask openers_ = 0;
  PlainBatch<Ip> batch_;
};

}  // namespace cuckoowall
