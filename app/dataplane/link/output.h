#pragma once

#include "core/net/address.h"
#include "core/net/side.h"
#include "pipeline/packet.h"

namespace cuckoowall {

// ARP or neighbour discovery has shown that `address` is at `mac`.
struct Sighting {
  // From the least trusted to the most.
  enum class Kind : uint8_t {
    overheard,  // it only corrects an entry that there is, or answers an open question
    modest,     // an advertisement without the override flag: it never replaces another MAC address
    direct,     // the neighbour is talking to the box, which is about to need its address
  };

  Address address;
  Mac mac{};
  PortId port = kInsidePort;
  Kind kind = Kind::direct;
};

// What the link layer asks of its worker.
class LinkOutput {
 public:
  // Sends a copy of a frame that the box made. Returns why it could not, or DropReason::none.
  virtual DropReason send(PortId port, ConstBytes frame) = 0;

  // These two take back a packet whose verdict was `forward`. Its data and length may have changed.
  virtual void forward(Packet& packet) = 0;
  virtual void drop(Packet& packet, DropReason reason) = 0;

  // Tells the other workers, as only one of them gets each ARP or neighbour discovery message.
  virtual void share(const Sighting& sighting) = 0;

 protected:
  ~LinkOutput() = default;
};

}  // namespace cuckoowall
