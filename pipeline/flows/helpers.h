#pragma once

// The members of FlowPath that serve the FTP and TFTP helpers, and flows that come through
// pinholes. Only flow_path.cpp includes this.

#include "pipeline/flows/flow_path.h"

namespace cuckoowall {

// The pinholes of one control connection. Opening one may move or end any flow, so it has copies.
template <class Ip>
class ControlPinholes final : public DataPinholes {
 public:
  using Key = FlowKey<Ip>;

  ControlPinholes(Context& context, Flows<Ip>& flows, const Key& key, const Flow& flow)
      : context_(context),
        flows_(flows),
        control_(key),
        address_(flow.external.address),
        uplink_(flow.uplink()),
        standing_(flow.direction == Direction::outbound ? Standing::unanswered
                                                        : Standing::unproven) {}

  std::optional<Endpoint> expect_inbound(uint16_t inside_port) override {
    const Key key = key_with({Be16::of(inside_port), {}});
    Opening opening;
    if constexpr (Flows<Ip>::kTranslates) {
      const Bound bound = bind_outbound(context_, key);
      if (bound.binding != Binding::mapping && bound.endpoint.address == address_) {
        opening = {.binding = bound.binding, .external = bound.endpoint};
      } else if (context_.public_map().pool_index_of(address_) != PublicMap::kNotPooled) {
        const AddressPool* pool = Topology(context_).choose_pool(key.inside, key.remote);
        opening = {.binding = Binding::mapping,
                   .wished = {address_},
                   .pool = pool != nullptr ? pool : &kNoPool};
      } else {
        return {};
      }
    }
    const Slot slot = open(key, opening);
    if (slot == kNoSlot) return {};
    return Flows<Ip>::kTranslates ? flows_.table().value(slot).external.unpacked()
                                  : Endpoint{key.inside, inside_port};
  }

  // It notes the public address, from which the flow is to leave.
  void expect_outbound(uint16_t remote_port) override {
    open(key_with({{}, Be16::of(remote_port)}), {.external = {address_}});
  }

 private:
  // Long enough for several lost SYNs.
  static constexpr std::chrono::seconds kLifetime{30};

  Key key_with(Ports inside_and_remote) const {
    return {control_.inside,          control_.remote,
            inside_and_remote.source, inside_and_remote.destination,
            control_.protocol,        Direction::inbound};
  }

  Slot open(const Key& key, Opening opening) {
    const FirewallConfig& firewall = context_.config().firewall;
    const bool ftp = key.protocol == Protocol::tcp;
    if (!(ftp ? firewall.ftp_helper : firewall.tftp_helper)) return kNoSlot;
    Slot slot = flows_.table().find(key);
    if (slot != kNoSlot && flows_.recheck(slot)) {
      flows_.table().refresh(slot, lifetime_of(kLifetime, context_.now));
      flows_.note_change(slot);
      return slot;
    }
    opening.routed = context_.policy->is_routed();
    opening.uplink = uplink_;
    const Pinhole pinhole{ftp ? PinholeUse::ftp : PinholeUse::tftp};
    if (flows_.open_pinhole(key, opening, pinhole, standing_, kLifetime, slot) != DropReason::none)
      return kNoSlot;
    ++context_.counters.helper_pinholes;
    return slot;
  }

  Context& context_;
  Flows<Ip>& flows_;
  Key control_;
  Ipv4 address_;
  Uplink uplink_;
  Standing standing_;  // those that a stranger asks for give way, as its own flows would
};

// For a flow that has just opened. A helper's pinhole admits only that one.
template <class Ip>
[[gnu::noinline]] void FlowPath<Ip>::start_services(const Key& key, Slot slot) {
  const Flow& flow = flows_.table().value(slot);
  if (const Slot pinhole = flows_.find_pinhole(key, flow.direction); pinhole != kNoSlot) {
    flows_.service(flow).by_pinhole = true;
    if (!flows_.service(flows_.table().value(pinhole)).pinhole.is_lease()) {
      flows_.end_everywhere(pinhole);
      return;  // or a data connection could pass for a control connection
    }
  }
  if (wants_helper(context_.config(), key, flow.direction)) flows_.service(flow).helped = true;
}

// A forwarded server's data must leave from the address that its client connected to.
template <class Ip>
[[gnu::noinline]] void FlowPath<Ip>::keep_to_control_address(const Key& key, Opening& opening) {
  const Slot slot = flows_.find_pinhole(key, Direction::outbound);
  if (slot == kNoSlot) return;
  const Flow& pinhole = flows_.table().value(slot);
  if (context_.public_map().pool_index_of(pinhole.external.address) == PublicMap::kNotPooled)
    return;
  opening.wished = {pinhole.external.address};
  opening.uplink = pinhole.uplink();
  if (opening.pool == nullptr) opening.pool = &kNoPool;
}

template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::follow_helped(Descriptor& descriptor, const Key& key,
                                                       Slot slot) {
  Flow& flow = flows_.table().value(slot);
  const View& view = descriptor.view;
  unshift(descriptor, flow);
  const uint8_t flags = view.transport == Transport::tcp ? control_flags(view.tcp()) : 0;
  const DropReason refusal = count(view, flags, descriptor.direction, key, flow, slot);
  return refusal != DropReason::none ? refusal : help_and_forward(descriptor, key, slot);
}

// Whether the remote host's numbers may differ from the inside host's. In a capture of the inside
// they do not.
template <class Ip>
bool FlowPath<Ip>::may_be_shifted(const Descriptor& descriptor, const Flow& flow) const {
  return descriptor.direction == Direction::inbound && flows_.is_helped(flow) &&
         context_.policy->traffic() != Traffic::inside_capture;
}

// The tracker sees an FTP connection as its inside host numbers it.
template <class Ip>
void FlowPath<Ip>::unshift(const Descriptor& descriptor, const Flow& flow) {
  if (descriptor.view.transport == Transport::tcp && may_be_shifted(descriptor, flow))
    unshift_acknowledgements(descriptor.view, flows_.service(flow).ftp);
}

template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::help_and_forward(Descriptor& descriptor, const Key& key,
                                                          Slot slot) {
  const Flow flow = flows_.table().value(slot);
  if (const DropReason refusal = help(descriptor, key, flow); refusal != DropReason::none)
    return refusal;
  return forward(*descriptor.packet, descriptor.view, descriptor.direction, key, flow,
                 flow.hairpin);
}

// Shows a packet to its flow's helper. `flow` must be a copy, and no slot is valid afterwards.
template <class Ip>
[[gnu::noinline]] DropReason FlowPath<Ip>::help(Descriptor& descriptor, const Key& key,
                                                const Flow& flow) {
  ControlPinholes<Ip> pinholes(context_, flows_, key, flow);
  if (key.protocol == Protocol::udp) {
    // A TFTP server answers from a new port.
    if (descriptor.direction != flow.direction || !is_tftp_request(descriptor.view))
      return DropReason::none;
    if (flow.direction == Direction::outbound) {
      if (key.inside_port != Be16{}) pinholes.expect_inbound(key.inside_port.value());
    } else if (key.remote_port != Be16{}) {
      pinholes.expect_outbound(key.remote_port.value());
    }
    return DropReason::none;
  }
  const Address inside = real_endpoint(context_, key).address;
  const FtpConnection connection{flow.direction, inside,
                                 Flows<Ip>::kTranslates ? flow.external.address : inside,
                                 key.remote, context_.policy->traffic() != Traffic::inside_capture};
  FtpState state = flows_.service(flow).ftp;
  // If a reload has turned the helper off, the connection still needs its offsets.
  if (!context_.config().firewall.ftp_helper) state.flags = FtpState::kStopped;
  const DropReason refusal = follow_ftp(*descriptor.packet, descriptor.view, descriptor.direction,
                                        connection, state, pinholes);
  const Slot slot = flows_.table().find(key);
  if (slot != kNoSlot &&
      std::exchange(flows_.service(flows_.table().value(slot)).ftp, state) != state)
    flows_.note_change(slot);
  return refusal;
}

}  // namespace cuckoowall
