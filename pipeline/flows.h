#pragma once

#include <functional>
#include <optional>
#include <span>

#include "conntrack/flow_table.h"
#include "conntrack/hosts.h"
#include "pipeline/context.h"
#include "pipeline/firewall/admission.h"
#include "pipeline/nat/mappings.h"

namespace cuckoowall {

// The life of one worker's flows of one family. Each flow that opens takes its share of its host's
// limits and its mapping, and gives them back exactly once, however it ends.
template <class Ip>
class Flows {
 public:
  using Key = FlowKey<Ip>;
  using Doomed = std::function<bool(const FlowInfo&)>;
  static constexpr bool kTranslates = Ip::kFamily == Family::ipv4;

  Flows(Context& context, Mappings& mappings, size_t limit, const TableSetup& setup);

  static size_t bytes_for(size_t limit) {
    return FlowTable<Ip>::bytes_for(limit) + Hosts<Ip>::bytes_for(limit);
  }

  FlowTable<Ip>& table() { return table_; }
  const FlowTable<Ip>& table() const { return table_; }
  const Hosts<Ip>& hosts() const { return hosts_; }

  bool has_hairpins() const { return hairpins_ != 0; }

  // A flow that the rules in force allow. One that they no longer do is ended on the spot.
  Slot find(const Key& key, cuckoopp::Hash hash);

  Admission admission_for(const Key& key, Side opener, const Bound& bound) const;

  // Fetches, for all of `which` at once, what opening those flows would read and write.
  void prefetch_openings(const Key* keys, const cuckoopp::Hash* hashes, cuckoopp::Mask which) const;

  // Adds a flow, and completes `flow.external` if the binding is a mapping. A failure changes
  // nothing.
  DropReason open(const Key& key, cuckoopp::Hash hash, Binding binding, Flow& flow);

  // Gives a closed flow's place to a new connection, keeping its translation.
  DropReason reopen(Slot slot, const Flow& next);

  void end(Slot slot);
  void advance();
  void reclaim_expired();

  // Call this once the context has a new epoch. `doomed` may be empty.
  void start_recheck(Doomed doomed);
  bool is_rechecking() const { return unchecked_ != 0; }
  void recheck_some(size_t flows);
  bool recheck(Slot slot);  // returns whether the flow is still there

  FlowInfo describe(Slot slot) const;
  Restored restore(const FlowInfo& info);

 private:
  struct Ended {
    Key key;
    Flow flow;
  };

  auto on_end() {
    return [this](const Key& key, const Flow& flow) { give_back(key, flow); };
  }
  void give_back(const Key& key, const Flow& flow);
  void give_back_all(std::span<const Ended> ended);
  bool is_at_limit(const Host& host) const;
  DropReason insert(const Key& key, cuckoopp::Hash hash, Flow& flow, uint16_t lifetime);
  std::optional<Bound> current_binding(const Key& key, const Flow& flow) const;
  bool readmit(const Key& key, Flow& flow) const;

  Context& context_;
  Mappings& mappings_;
  FlowTable<Ip> table_;
  Hosts<Ip> hosts_;
  size_t hairpins_ = 0;
  size_t unchecked_ = 0;  // flows with an old epoch
  cuckoopp::Cursor recheck_cursor_;
  Doomed doomed_;
};

template <class Ip>
FlowKey<Ip> key_of(const Tuple& tuple) {
  return {tuple.inside.address.as<Ip>(),
          tuple.remote.address.as<Ip>(),
          Be16::of(tuple.inside.port),
          Be16::of(tuple.remote.port),
          tuple.protocol,
          origin_of(tuple.query)};
}

template <class Ip>
Tuple tuple_of(const FlowKey<Ip>& key) {
  return {key.protocol,
          {key.inside, key.inside_port.value()},
          {key.remote, key.remote_port.value()},
          direction_from(key.requester)};
}

}  // namespace cuckoowall
