#include "app/dataplane/link/neighbours.h"

#include <algorithm>

#include "app/dataplane/link/arp_nd.h"
#include "app/dataplane/link/interface.h"

namespace cuckoowall {
namespace {

// When the probe list is full, as in a scan, a probe this old gives way to a new one. A live
// neighbour answers sooner. This also limits the rate of broadcasts.
constexpr std::chrono::milliseconds kShortestProbe{100};

}  // namespace

Neighbours::Neighbours(PortId port, const Interface& interface, LinkOutput& output)
    : port_(port), interface_(&interface), output_(&output) {
  probes_.reserve(kMaxProbes);
  held_.reserve(kMaxHeld);
}

void Neighbours::set_interface(const Interface& interface) {
  // Another VLAN is another link, where the same addresses may be other hosts'.
  if (interface.vlan != interface_->vlan) {
    table_v4_.clear();
    table_v6_.clear();
  }
  interface_ = &interface;
}

void Neighbours::deliver(Packet& packet, const Address& hop) {
  if (const Mac* mac = visit_address(hop, [this](auto ip) { return use_stale(ip); })) {
    address_frame(packet, network_of(packet), *interface_, *mac);
    output_->forward(packet);
    return;
  }
  // Half of the queue is reserved for the first packet to each neighbour.
  Probe* probe = start_probe(hop);
  const size_t limit = probe != nullptr && probe->held == 0 ? kMaxHeld : kMaxHeld / 2;
  if (probe == nullptr || probe->held == kMaxHeldForOne || held_.size() >= limit) {
    output_->drop(packet, DropReason::no_neighbour);
    return;
  }
  ++probe->held;
  held_.push_back({packet, hop});
}

template <class Ip>
const Mac* Neighbours::use_stale(Ip address) {
  auto* entry = table<Ip>().find(address);
  if (entry == nullptr) return nullptr;
  if (second_ >= entry->fresh_until + kUsableFor.count() && !is_gateway(address)) {
    *entry = {};
    return nullptr;
  }
  // Count the entry as fresh while the probe runs, so that its packets stay on the fast path.
  if (start_probe(address) != nullptr) {
    entry->fresh_until = second_ + kAttempts * kRetransmitAfter.count() + 1;
  }
  return &entry->mac;
}

void Neighbours::resolve(const Address& neighbour) { start_probe(neighbour); }

void Neighbours::learn(const NeighbourUpdate& update) {
  const Mac* mac = visit_address(update.address, [&](auto ip) { return record(ip, update); });
  if (mac == nullptr) return;
  if (Probe* probe = find_probe(update.address)) end_probe(*probe, mac);
}

template <class Ip>
const Mac* Neighbours::record(Ip address, const NeighbourUpdate& update) {
  auto* entry = table<Ip>().find(address);
  if (entry == nullptr) {
    const bool wanted = update.kind == NeighbourUpdate::Kind::create || find_probe(address);
    if (!wanted) return nullptr;
    entry = &table<Ip>().insert(address, interface_->routes<Ip>().gateway);
  } else if (update.kind == NeighbourUpdate::Kind::no_override && entry->mac != update.mac &&
             entry->failed_probes == 0) {
    return nullptr;  // until the address's present owner has failed to answer
  }
  entry->mac = update.mac;
  entry->failed_probes = 0;
  entry->fresh_until = second_ + kFreshFor.count();
  return &entry->mac;
}

void Neighbours::tick(Time now) {
  now_ = now;
  second_ = std::chrono::floor<std::chrono::seconds>(now.time_since_epoch()).count();
  for (size_t i = 0; i < probes_.size();) {
    Probe& probe = probes_[i];
    if (now >= probe.started + probe.attempts * kRetransmitAfter) {
      if (probe.attempts == kAttempts) {
        visit_address(probe.neighbour, [this](auto ip) { note_failed_probe(ip); });
        end_probe(probe, nullptr);
        continue;
      }
      solicit(probe);
    }
    ++i;
  }
}

template <class Ip>
void Neighbours::note_failed_probe(Ip address) {
  auto* entry = table<Ip>().find(address);
  if (entry == nullptr) return;
  if (entry->failed_probes < kMaxFailedProbes) ++entry->failed_probes;
  if (entry->failed_probes == kMaxFailedProbes && !is_gateway(address)) {
    *entry = {};
  } else {
    entry->fresh_until = std::min(entry->fresh_until, second_);  // its next packet probes again
  }
}

void Neighbours::drop_held() {
  while (!probes_.empty()) end_probe(probes_.back(), nullptr);
}

Neighbours::Probe* Neighbours::find_probe(const Address& neighbour) {
  const auto found = std::ranges::find(probes_, neighbour, &Probe::neighbour);
  return found == probes_.end() ? nullptr : &*found;
}

Neighbours::Probe* Neighbours::start_probe(const Address& neighbour) {
  if (Probe* probe = find_probe(neighbour)) return probe;
  if (probes_.size() == kMaxProbes) {
    const bool is_urgent = visit_address(neighbour, [this](auto ip) { return is_gateway(ip); });
    if (!is_urgent && now_ < probes_.front().started + kShortestProbe) return nullptr;
    end_probe(probes_.front(), nullptr);
  }
  probes_.push_back({neighbour, now_});
  solicit(probes_.back());
  return &probes_.back();
}

void Neighbours::solicit(Probe& probe) {
  ++probe.attempts;
  visit_address(probe.neighbour,
                [this](auto ip) { output_->send(port_, solicitation(*interface_, ip).bytes()); });
}

void Neighbours::end_probe(Probe& probe, const Mac* answer) {
  const auto waits = [&](const Held& held) { return held.hop == probe.neighbour; };
  for (Held& held : held_) {
    if (!waits(held)) continue;
    if (answer == nullptr) {
      output_->drop(held.packet, DropReason::no_neighbour);
    } else {
      address_frame(held.packet, network_of(held.packet), *interface_, *answer);
      output_->forward(held.packet);
    }
  }
  std::erase_if(held_, waits);
  probes_.erase(probes_.begin() + (&probe - probes_.data()));
}

}  // namespace cuckoowall
