#pragma once

#include <array>
#include <cstdint>
#include <random>

#include "conntrack/flow.h"
#include "conntrack/prefetch_list.h"
#include "pipeline/nat/port_layout.h"

namespace cuckoowall {

// One worker's ports of one protocol on one pool address: who has each, and which to give next.
// It is a view of memory that starts as zeros, so a large pool costs nothing until it is used.
//
// Ports that were never used go first, in a secret order. Then freed ones go, oldest first. Each
// step takes constant time on average, however few ports are left.
class PortSpace {
 public:
  enum class Use : uint8_t { never, freed, mapped, set_aside };

  struct Neighbours {
    uint16_t older;  // ports, or kNoPort at the ends of the list
    uint16_t newer;
  };

  struct alignas(8) Port {
    union {
      WireEndpoint inside;  // while mapped
      Neighbours list;      // while freed
    };
    Use use;
  };
  static_assert(sizeof(Port) == 8);

  struct Supply {
    uint16_t walked;    // how far through the shuffled ports, which it visits by strides
    uint16_t position;  // of the next
    uint16_t stride;    // 0 until first used
    Neighbours ends;    // the oldest and newest freed port
  };
  using Supplies = std::array<Supply, 2>;  // by parity

  // No pool has port 0. A std::optional in its place stalls on its way through the stack.
  static constexpr uint16_t kNoPort = 0;

  PortSpace() = default;
  PortSpace(const PortLayout& layout, Supplies& supplies, Port* ports)
      : layout_(&layout), supplies_(supplies.data()), ports_(ports) {}

  // `port` must be one of this worker's, here and below.
  Port& operator[](uint16_t port) const { return ports_[layout_->slot_of(port)]; }

  bool is_free(uint16_t port) const { return (*this)[port].use <= Use::freed; }

  // The free port to give out next: one of this parity if there is any.
  uint16_t next_free(unsigned parity, std::mt19937_64& random);

  // List what taking this port, or else another, will touch: first, and once that has come.
  static constexpr size_t kMostForeseen = 4;
  void foresee_asking(uint16_t wanted, PrefetchList& list) const;
  void foresee_taking(uint16_t wanted, PrefetchList& list) const;

  void map(uint16_t port, WireEndpoint inside) {
    take(port, Use::mapped);
    (*this)[port].inside = inside;
  }
  void set_aside(uint16_t port) { take(port, Use::set_aside); }
  void free(uint16_t port);

 private:
  uint16_t next_unused(unsigned parity, std::mt19937_64& random);
  void take(uint16_t port, Use use);

  const PortLayout* layout_;
  Supply* supplies_;
  Port* ports_;
};

}  // namespace cuckoowall
