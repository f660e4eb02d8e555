#include "pipeline/general/fragment_path.h"

#include "pipeline/general/ownership.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {
namespace {

std::optional<Sequence> tcp_origin_of(const View& first) {
  if (first.transport != Transport::tcp) return {};
  const Segment segment = segment_of(first);
  if (segment.has(tcp_flag::kSyn | tcp_flag::kRst)) return {};
  return segment.end() - (first.fragment_lead + first.payload_length);
}

}  // namespace

FragmentPath::FragmentPath(Context& context, FlowPath<Ipv4>& v4, FlowPath<Ipv6>& v6,
                           HeldFragments& held, const TableSetup& setup, uint16_t first_id)
    : context_(context),
      v4_(v4),
      v6_(v6),
      held_(held),
      shelves_{{{kDatagrams, setup}, {kDatagrams, setup}, {kDatagrams, setup}}},
      id_counter_(first_id) {}

size_t FragmentPath::bytes_needed() {
  return kShelves * DatagramTable<Datagram>::bytes_for(kDatagrams);
}

Fate FragmentPath::handle(Packet& packet, const Parsed& parsed) {
  const View& view = parsed.view;
  const bool first = view.fragment_offset == 0;
  DatagramKey key = DatagramKey::of(view, side_of(packet.ingress));
  key.hairpin = packet.hairpin;
  Datagram* datagram = find(key);
  if (datagram == nullptr) return first ? start(packet, parsed, key) : held_.hold(packet, key);
  if (datagram->spoiled) return datagram->fate;
  if (first && datagram->fate.verdict == Verdict::drop) return start(packet, parsed, key);

  // A second first fragment with other ports could steer the rest past the rules (RFC 3128).
  Coverage::Fit fit = datagram->coverage.check(view);
  if (first && load<uint32_t>(&view.ports) != load<uint32_t>(&datagram->ports)) {
    fit = Coverage::Fit::overlap;
  }
  if (fit == Coverage::Fit::overlap || fit == Coverage::Fit::too_many) {
    datagram->spoiled = true;
    datagram->fate =
        fit == Coverage::Fit::overlap ? DropReason::fragment_overlap : DropReason::fragment_limit;
    return datagram->fate;
  }

  const Fate fate =
      first ? judge_first(packet, parsed, *datagram) : follow(packet, view, *datagram);
  if (fate.verdict == Verdict::forward && datagram->new_id) {
    rewrite_id(view.ip<Ipv4>(), *datagram->new_id);
  }
  if (fit == Coverage::Fit::fresh) datagram->coverage.add(view);
  if (datagram->coverage.is_complete()) forget(key);
  return fate;
}

FragmentPath::Datagram* FragmentPath::find(const DatagramKey& key) {
  for (auto& shelf : shelves_) {
    if (Datagram* datagram = shelf.find(key, context_.now)) return datagram;
  }
  return nullptr;
}

void FragmentPath::forget(const DatagramKey& key) {
  for (auto& shelf : shelves_) shelf.erase(key);
}

Fate FragmentPath::judge_first(Packet& packet, const Parsed& parsed, Datagram& datagram) {
  const View& view = parsed.view;
  datagram.owner =
      flow_owner(*context_.policy, parsed, origin_of(packet)).value_or(context_.worker);
  if (datagram.owner != context_.worker) {
    packet.sorted = true;
    return hand_off(packet, datagram.owner);
  }
  return view.family == Family::ipv4 ? v4_.track(packet, view, datagram.key_v4)
                                     : v6_.track(packet, view, datagram.key_v6);
}

Fate FragmentPath::start(Packet& packet, const Parsed& parsed, const DatagramKey& key) {
  const View& view = parsed.view;
  Datagram datagram{.fate = Verdict::drop, .ports = view.ports, .tcp_origin = tcp_origin_of(view)};
  datagram.coverage.add(view);
  datagram.fate = judge_first(packet, parsed, datagram);
  datagram.rule = packet.rule;

  Shelf shelf = datagram.fate.verdict == Verdict::hand_off ? elsewhere : refused;
  if (datagram.fate.verdict == Verdict::forward) {
    shelf = passing;
    // Hosts that share an address may pick the same identifier (RFC 7857 section 10).
    if (view.family == Family::ipv4 && view.source().v6() != key.source) {
      datagram.new_id = next_id();
      rewrite_id(view.ip<Ipv4>(), *datagram.new_id);
    }
  }
  forget(key);
  shelves_[shelf].insert(key, context_.now) = datagram;
  held_.wake(key);
  return datagram.fate;
}

Fate FragmentPath::follow(Packet& packet, const View& view, const Datagram& datagram) {
  if (datagram.fate.verdict == Verdict::hand_off) {
    packet.sorted = true;
    return hand_off(packet, datagram.owner);
  }
  if (datagram.fate.verdict == Verdict::drop) {
    packet.rule = datagram.rule;
    return datagram.fate;
  }
  std::optional<Sequence> tcp_end;
  if (datagram.tcp_origin) {
    tcp_end = *datagram.tcp_origin + view.fragment_offset + view.payload_length;
  }
  return view.family == Family::ipv4 ? v4_.follow_fragment(packet, view, datagram.key_v4, tcp_end)
                                     : v6_.follow_fragment(packet, view, datagram.key_v6, tcp_end);
}

// No two workers give the same identifier.
Be16 FragmentPath::next_id() {
  const uint32_t workers = context_.policy->steering().workers();
  id_counter_ = (id_counter_ + 1) % (0x10000 / workers);
  return Be16::of(id_counter_ * workers + context_.worker);
}

}  // namespace cuckoowall
