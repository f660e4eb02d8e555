#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "app/tools/capture/byte_stream.h"
#include "app/tools/capture/link_type.h"

namespace cuckoowall {

// The records of one file format.
class CaptureFormat {
 public:
  virtual ~CaptureFormat() = default;

  // The next record, valid until `stream` is used again. Throws BadCapture or CaptureCutOff.
  virtual std::optional<CaptureRecord> next(ByteStream& stream) = 0;
};

// Reads a pcap or pcapng capture, gzipped or not, and gives its frames as Ethernet. Whatever is
// wrong with it, short of an early end, throws an Error that starts with `name`.
class CaptureReader {
 public:
  CaptureReader(File file, std::string name);

  // Returns false at the end.
  bool read(CapturedFrame& frame);

  uint64_t frames_read() const { return frames_read_; }
  uint64_t file_offset() const { return stream_.file_offset(); }

  // Whether the capture turned out to end in the middle of a record.
  bool is_cut_off() const { return state_ == State::cut_off; }

 private:
  enum class State : uint8_t { reading, ended, cut_off };

  std::string name_;
  ByteStream stream_;
  std::unique_ptr<CaptureFormat> format_;
  uint64_t frames_read_ = 0;
  State state_ = State::reading;
};

}  // namespace cuckoowall
