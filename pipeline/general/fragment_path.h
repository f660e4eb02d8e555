#pragma once

#include <array>

#include "conntrack/coverage.h"
#include "conntrack/datagram_table.h"
#include "pipeline/general/flow_path.h"
#include "pipeline/general/held_fragments.h"

namespace cuckoowall {

// Forwards fragments as fragments. The first goes the way of a whole packet, and the others share
// its fate: they pass, are dropped, or follow it to another worker. Early ones wait for it.
class FragmentPath {
 public:
  FragmentPath(Context& context, FlowPath<Ipv4>& v4, FlowPath<Ipv6>& v6, HeldFragments& held,
               const TableSetup& setup, uint16_t first_id);

  static size_t bytes_needed();

  Fate handle(Packet& packet, const Parsed& parsed);

 private:
  struct Datagram {
    Fate fate;
    bool spoiled;  // by an overlap, for good
    uint8_t owner;
    RuleId rule;
    Ports ports;
    std::optional<Be16> new_id;
    std::optional<Sequence> tcp_origin;  // the sequence number that offset 0 would have
    FlowKey<Ipv4> key_v4;
    FlowKey<Ipv6> key_v6;
    Coverage coverage;
  };

  // A table for each fate, so that a flood of refused datagrams cannot push out passing ones.
  enum Shelf : uint8_t { passing, elsewhere, refused, kShelves };
  static constexpr uint32_t kDatagrams = 2048;

  Datagram* find(const DatagramKey& key);
  void forget(const DatagramKey& key);
  Fate judge_first(Packet& packet, const Parsed& parsed, Datagram& datagram);
  Fate start(Packet& packet, const Parsed& parsed, const DatagramKey& key);
  Fate follow(Packet& packet, const View& view, const Datagram& datagram);
  Be16 next_id();

  Context& context_;
  FlowPath<Ipv4>& v4_;
  FlowPath<Ipv6>& v6_;
  HeldFragments& held_;
  std::array<DatagramTable<Datagram>, kShelves> shelves_;
  uint16_t id_counter_;
};

}  // namespace cuckoowall
