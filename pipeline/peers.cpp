// What a worker does for the state sync between bursts: it carries out the sync thread's orders,
// and makes full copies.

#include "pipeline/parts.h"

namespace cuckoowall {

const std::shared_ptr<SyncChannel>& Pipeline::sync_channel() const { return parts_->setup.channel; }

PortLedger Pipeline::port_ledger() const { return {policy(), parts_->mappings.pool()}; }

bool Pipeline::serve_peers(size_t budget) {
  Parts& parts = *parts_;
  Sharing& sharing = *parts.context.sharing;
  SyncWork& work = parts.sync_work;
  if (sharing.channel.orders.is_empty() && work.copying_to.empty()) [[likely]]
    return false;
  // A full copy makes events faster than a log can write them. But a log that is stuck must not
  // keep the flows from this box.
  const Context& context = parts.context;
  if (context.events == nullptr || !context.events->is_congested()) {
    work.log_was_clear = context.now;
  } else if (context.now - work.log_was_clear < std::chrono::seconds(1)) {
    return false;
  }
  const size_t given = budget;
  sharing.channel.orders.drain([&](const auto& order) {
    if (budget == 0) return false;
    const bool is_done = parts.obey(order, budget);
    sharing.speaker = kNoNode;
    if (is_done && budget != 0) --budget;
    return is_done;
  });
  // A steady stream of orders must not keep a copy from ever ending.
  size_t for_copies = std::max(budget, given / 4);
  const size_t offered = for_copies;
  (work.copying_to - sharing.channel.paused_copies.load(std::memory_order_relaxed))
      .for_each([&](Node peer) { parts.go_on_copying(peer, for_copies); });
  return budget != given || for_copies != offered;
}

bool Pipeline::Parts::obey(const sync_order::Learn& order, size_t& /*budget*/) {
  const FlowInfo& flow = order.flow;
  context.sharing->speaker = flow.peer;
  Restored result = Restored::denied;
  bool had_room = true;
  if (const std::optional<Tuple> tuple = as_keyed(flow.tuple, Adding::yes)) {
    FlowInfo keyed = flow;
    keyed.tuple = *tuple;
    visit_address(tuple->inside.address, [&]<class Ip>(Ip) {
      result = version<Ip>().flows.learn(keyed, order.term, order.copied);
      had_room = !version<Ip>().flows.table().is_full();
    });
  }
  if (result == Restored::yes) return true;
  ++(result == Restored::denied ? context.counters.peer_flows_denied
                                : context.counters.peer_flows_no_room);
  if (!flow.mapped) return true;
  // The peer goes on using its port, whatever this box thinks of the flow.
  PeerPorts(context).obey(sync_order::Withhold{
      {flow.external.address.v4(), flow.external.port, flow.tuple.protocol}, flow.peer});
  if (result == Restored::no_room && had_room) {
    context.sharing->report(
        [&] { return sync_report::PortContested{flow.tuple, flow.external, flow.peer}; });
  }
  return true;
}

bool Pipeline::Parts::obey(const sync_order::Forget& order, size_t& /*budget*/) {
  context.sharing->speaker = order.peer;
  if (const std::optional<Tuple> tuple = as_keyed(order.tuple, Adding::no)) {
    visit_address(tuple->inside.address,
                  [&]<class Ip>(Ip) { version<Ip>().flows.forget(*tuple, order.peer, order.why); });
  }
  return true;
}

bool Pipeline::Parts::obey(const sync_order::SetPeers& order, size_t& /*budget*/) {
  context.sharing->peers = order;
  sync_work.copying_to = sync_work.copying_to & order.connected;
  return true;
}

bool Pipeline::Parts::obey(const sync_order::StartCopy& order, size_t& /*budget*/) {
  if (!context.sharing->channel.reports.push(sync_report::CopyProgress{order.serial, order.peer}))
    return false;
  sync_work.copies[order.peer - 1] = order;
  sync_work.copied[order.peer - 1] = {};
  sync_work.copying_to = sync_work.copying_to | NodeSet::of(order.peer);
  return true;
}

bool Pipeline::Parts::obey(const sync_order::Pass& order, size_t& budget) {
  FlowCursor& cursor = sync_work.passed;
  if (context.sharing->is_congested() || v4.flows.pass_some(order, cursor[Family::ipv4], budget) ||
      v6.flows.pass_some(order, cursor[Family::ipv6], budget)) {
    return false;
  }
  cursor = {};
  return true;
}

// It reads every port of an address, which is as much as one poll should do.
bool Pipeline::Parts::obey(const sync_order::Redivide& order, size_t& budget) {
  PeerPorts(context).obey(order);
  budget = 0;
  return true;
}

bool Pipeline::Parts::obey(const auto& port_order, size_t& /*budget*/) {
  PeerPorts(context).obey(port_order);
  return true;
}

void Pipeline::Parts::go_on_copying(Node peer, size_t& budget) {
  const sync_order::StartCopy& copy = sync_work.copies[peer - 1];
  FlowCursor& cursor = sync_work.copied[peer - 1];
  if (context.sharing->is_congested() || v4.flows.copy_some(copy, cursor[Family::ipv4], budget) ||
      v6.flows.copy_some(copy, cursor[Family::ipv6], budget)) {
    return;
  }
  if (context.sharing->channel.reports.push(sync_report::CopyProgress{copy.serial, peer, true}))
    sync_work.copying_to = sync_work.copying_to - NodeSet::of(peer);
}

}  // namespace cuckoowall
