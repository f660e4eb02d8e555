#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "app/dataplane/dpdk/mempool.h"
#include "app/support/file.h"
#include "app/tools/capture/frame.h"

struct rte_mbuf;

namespace cuckoowall {

// A frame as it came out of a PcapPort: in its mbuf, or joined from several.
class ReceivedFrame {
 public:
  Bytes bytes();

 private:
  friend class PcapPort;
  struct Free {
    void operator()(rte_mbuf* mbuf) const;
  };
  using Mbuf = std::unique_ptr<rte_mbuf, Free>;

  void add_piece(Mbuf piece);

  Mbuf mbuf_;
  std::vector<uint8_t> joined_;
};

// A net_pcap device, fed through a pipe. Left to read a capture by itself, the device would take
// every link type for Ethernet, garble frames over 64 KB, and lose original lengths, nanoseconds
// and the difference between the end and an error. So it gets only records that fit one mbuf, and
// is asked for exactly those that are in the pipe, which means that neither end ever waits.
class PcapPort {
 public:
  // `max_frames` is how many ReceivedFrames may exist at once. They must go before the port does.
  PcapPort(Eal& eal, uint32_t max_frames);
  ~PcapPort();
  PcapPort(const PcapPort&) = delete;
  PcapPort& operator=(const PcapPort&) = delete;

  // The EAL memory that this takes.
  static uint32_t megabytes_needed(uint32_t max_frames);

  // `destination` must be empty. It holds the frame once `flush` has returned.
  void send(ConstBytes frame, ReceivedFrame& destination);
  void flush();

 private:
  void open_device(const File& source);
  void start_device();

  Eal& eal_;
  Mempool pool_;
  File pipe_;
  size_t pipe_capacity_ = 0;
  uint16_t port_ = 0;
  std::string records_;                       // not yet written to the pipe
  std::vector<ReceivedFrame*> destinations_;  // one for each of those
};

}  // namespace cuckoowall
