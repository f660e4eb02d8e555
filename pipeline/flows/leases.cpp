#include "pipeline/flows/leases.h"

namespace cuckoowall {
namespace {

using LeaseResult = LeaseAnswer::Result;

bool is_as_suggested(const LeaseRequest& request, WireEndpoint external) {
  const auto& [address, port] = request.suggested;
  return !request.only_as_suggested || ((address.number() == 0 || address == external.address) &&
                                        (port == 0 || port == external.port.value()));
}

LeaseResult result_for(DropReason refusal) {
  switch (refusal) {
    case DropReason::no_pool: return LeaseResult::no_address;
    case DropReason::host_flow_limit:
    case DropReason::host_port_limit:
    case DropReason::host_rate_limit: return LeaseResult::over_quota;
    default: return LeaseResult::no_resources;
  }
}

}  // namespace

[[gnu::noinline]] LeaseAnswer LeaseKeeper::request(const LeaseRequest& request) {
  Tuple tuple{request.protocol, request.inside, {}, Direction::inbound};
  if (request.pinhole.use == PinholeUse::pcp_peer) tuple.remote = request.remote;
  if (tuple.inside.address.family() == Family::ipv6) {
    if (context_.aliases == nullptr) return {LeaseResult::not_authorized};
    tuple.inside.address = context_.aliases->find_or_add(tuple.inside.address.v6());
    if (tuple.inside.address == Address{}) return {LeaseResult::no_resources};
  }
  const Key key = key_of<Ipv4>(tuple);
  const AddressPool* pool = Topology(context_).choose_pool(key.inside, key.remote);
  if (pool == nullptr) return {LeaseResult::no_address};
  if (!pool->pcp) return {LeaseResult::not_authorized};

  const Slot slot = flows_.table().find(key);
  if (slot != kNoSlot && flows_.recheck(slot)) return renew(slot, request);
  return request.lifetime.count() == 0 ? LeaseAnswer{} : grant(key, request, *pool);
}

LeaseAnswer LeaseKeeper::grant(const Key& key, const LeaseRequest& request,
                               const AddressPool& pool) {
  const Bound bound = bind_outbound(context_, key);
  const Topology topology(context_);
  Opening opening{.binding = bound.binding,
                  .external = bound.endpoint,
                  .wished = {.port = Be16::of(request.suggested.port)},
                  .routed = context_.policy->is_routed(),
                  .pool = &pool,
                  .uplink = topology.uplink_for(&pool)};
  if (bound.binding == Binding::untranslated ||
      (request.pinhole.use == PinholeUse::pcp_peer && !may_reach_peer(key, opening.uplink))) {
    return {LeaseResult::not_authorized};
  }
  Slot slot = kNoSlot;
  const DropReason refusal =
      flows_.open_pinhole(key, opening, request.pinhole, Standing::live, request.lifetime, slot);
  if (refusal != DropReason::none) return {result_for(refusal)};
  if (!is_as_suggested(request, opening.external)) {
    flows_.end(slot);
    return {LeaseResult::not_as_suggested};
  }
  prolong_flow(key, request.lifetime);
  return {LeaseResult::granted, opening.external.unpacked(), request.lifetime};
}

LeaseAnswer LeaseKeeper::renew(Slot slot, const LeaseRequest& request) {
  const Flow& flow = flows_.table().value(slot);
  const WireEndpoint external = flow.external;
  const Pinhole& pinhole = flows_.service(flow).pinhole;
  if (pinhole != request.pinhole)
    return {LeaseResult::not_authorized, {}, flows_.describe(slot).time_left};
  if (request.lifetime.count() == 0) {
    flows_.end_everywhere(slot);
  } else if (!is_as_suggested(request, external)) {
    return {LeaseResult::not_as_suggested};
  } else {
    flows_.table().refresh(slot, lifetime_of(request.lifetime, context_.now));
    flows_.note_change(slot);
    prolong_flow(flows_.table().key(slot), request.lifetime);
  }
  return {LeaseResult::granted, external.unpacked(), request.lifetime};
}

// PEER stands for a packet to that peer, and is allowed where that would be (RFC 6887 section 12).
bool LeaseKeeper::may_reach_peer(const Key& key, Uplink uplink) const {
  const Topology topology(context_);
  if (!key.remote.is_routable() || key.remote_port == Be16{} || topology.is_inside(key.remote) ||
      (context_.policy->is_own(key.remote) &&
       context_.policy->find_public(key.remote) == nullptr)) {
    return false;
  }
  const Ends ends{topology.interface_of(key.inside), uplink.interface};
  return flows_.admission_for(key, Direction::outbound, {}, ends).allows();
}

// A host uses PEER so that it need not send keep-alives on the flow with that peer.
void LeaseKeeper::prolong_flow(Key key, std::chrono::seconds lifetime) {
  key.query = Direction::outbound;
  const Slot slot = flows_.table().find(key);
  if (slot == kNoSlot || flows_.table().value(slot).standing != Standing::live) return;
  flows_.table().refresh(slot, std::max<uint16_t>(flows_.table().remaining(slot),
                                                  lifetime_of(lifetime, context_.now)));
}

// A host's last flow takes its record with it, so each next one is read beforehand.
void LeaseKeeper::end_nat_pmp_leases(Ipv4 host, Protocol protocol) {
  const Hosts<Ipv4>& hosts = flows_.hosts();
  for (HostId id = hosts.find(host); id != kNoHost;) {
    FlowId lease = hosts.limits(id).leases.oldest;
    id = hosts.find(host, hosts[id].next);
    while (lease != kNoFlow) {
      const Slot slot = flows_.table().slot_of(lease);
      lease = flows_.table().details(lease).in_table.newer;
      if (flows_.table().key(slot).protocol == protocol &&
          flows_.service(flows_.table().value(slot)).pinhole.use == PinholeUse::nat_pmp) {
        flows_.end_everywhere(slot);
      }
    }
  }
}

LeaseAnswer LeaseKeeper::public_address_of(Ipv4 host) {
  const AddressPool* pool = Topology(context_).choose_pool(host, {});
  if (pool == nullptr) return {LeaseResult::no_address};
  if (!pool->pcp) return {LeaseResult::not_authorized};
  const PublicMap& map = context_.public_map();
  if (const PublicMap::Entry* own = map.address_for(host);
      own != nullptr && own->static_host == host)
    return {.external = {own->address}};
  const Hosts<Ipv4>& hosts = flows_.hosts();
  const HostId id = hosts.find_paired(host, hosts.chain_of(host), [&](Ipv4 paired) {
    return pool->has_index(map.pool_index_of(paired));
  });
  const uint32_t index =
      mappings_.choose_address(id != kNoHost ? hosts[id] : Host<Ipv4>{.address = host}, *pool);
  if (index == PublicMap::kNotPooled) return {LeaseResult::no_resources};
  return {.external = {context_.config().nat->pool[index]}};
}

}  // namespace cuckoowall
