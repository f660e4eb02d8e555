#pragma once

// Where events go: a file, syslog or an IPFIX collector.

#include <atomic>
#include <cstdint>
#include <filesystem>
#include <memory>

#include "pipeline/event.h"

namespace cuckoowall {

using LossCounter = std::atomic<uint64_t>;

// A destination for events. It waits only briefly for a slow reader, and counts the events that it
// then loses.
class EventOutput {
 public:
  virtual ~EventOutput() = default;

  virtual void add(const Event& event) = 0;

  // Sends what was added. False if some of it must wait for the next call.
  virtual bool flush() = 0;
};

// Appends JSON lines to a file or a FIFO. Throws an Error.
std::unique_ptr<EventOutput> open_log_file(const std::filesystem::path& path, LossCounter& lost);

// Sends each JSON line as a message to the syslog daemon at this datagram socket.
std::unique_ptr<EventOutput> open_syslog(const std::filesystem::path& socket, LossCounter& lost);

// Sends the start and end of mappings to a collector over UDP, as the "NAT44 BIB" events of
// RFC 8158. Throws an Error.
std::unique_ptr<EventOutput> open_ipfix(const Endpoint& collector, LossCounter& lost);

}  // namespace cuckoowall
