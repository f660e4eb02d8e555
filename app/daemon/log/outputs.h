#pragma once

// Where events go: a file, syslog or an IPFIX collector.

#include <atomic>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <utility>

#include "app/daemon/log/box_events.h"
#include "app/daemon/log/json.h"
#include "app/support/file.h"
#include "pipeline/types/event.h"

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

  // With state sync, each box marks its events with its node. Call it before the first `add`.
  void set_node(Node node) { node_ = node; }

 protected:
  Node node() const { return node_; }

 private:
  Node node_ = kNoNode;
};

// Writes each event as a JSON line. It keeps a bounded backlog of the lines that have not been
// taken yet.
class LineLog : public EventOutput {
 public:
  LineLog(File output, std::string name, LossCounter& lost)
      : output_(std::move(output)), name_(std::move(name)), lost_(lost) {}
  ~LineLog() override;

  void add(const Event& event) override;
  bool flush() override;

  void use_names(std::shared_ptr<const InterfaceNames> names) { names_ = std::move(names); }

  // Takes the backlog of the log that this one replaces. Call it before `add`.
  void take_over(LineLog& old);

  // The box's own lines are few, and a full backlog does not keep them out.
  void add_lines(std::string_view lines) { backlog_ += lines; }

  // Adds to the events that the backlog had no room for. `take_loss` gives them all, once there is
  // room for a line that says so.
  void note_loss(const Loss& loss) { loss_.add(loss); }
  Loss take_loss();

  // Whether the next line would be the first in another file than the last, or in an emptied one.
  bool needs_opening() const;
  void open_with(std::string_view line);
  const std::string& last_time_written() const { return last_time_written_; }

 protected:
  const File& output() const { return output_; }
  const std::string& name() const { return name_; }

 private:
  // Runs before each flush. Returns false, with errno set, if nothing may be sent yet.
  virtual bool prepare() { return true; }

  // Sends the start of `lines`. Returns the length of the lines that are now sent whole, or -1 with
  // errno set.
  virtual ssize_t send(std::string_view lines) = 0;

  virtual void abandon_partial_line() {}

  virtual std::pair<dev_t, ino_t> identity() const { return {}; }
  virtual bool is_empty_file() const { return false; }

  void warn_once();

  File output_;
  std::string name_;
  LossCounter& lost_;
  std::shared_ptr<const InterfaceNames> names_ = std::make_shared<InterfaceNames>();
  std::string backlog_;
  Loss loss_;
  std::string last_time_written_;
  bool has_moved_ = false;  // to another file, since that line
  bool is_opening_queued_ = false;
  bool has_warned_ = false;
};

// Appends JSON lines to a file or a FIFO. Throws an Error.
std::unique_ptr<LineLog> open_log_file(const std::filesystem::path& path, LossCounter& lost);

// Sends each JSON line as a message to the syslog daemon at this datagram socket.
std::unique_ptr<LineLog> open_syslog(const std::filesystem::path& socket, LossCounter& lost);

// Sends the start and end of mappings and blocks to a collector over UDP, as the events of
// RFC 8158. Throws an Error.
std::unique_ptr<EventOutput> open_ipfix(const Endpoint& collector, LossCounter& lost);

}  // namespace cuckoowall
