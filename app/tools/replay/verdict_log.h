#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

#include "app/tools/replay/frame.h"
#include "app/tools/replay/output_file.h"
#include "pipeline/packet.h"
#include "pipeline/policy.h"

namespace cuckoowall {

// Takes verdicts in any order, and lists them in input order. A fragment's verdict can come any
// number of frames late, so they wait in a scratch file of fixed-size entries and not in memory.
class VerdictLog {
 public:
  explicit VerdictLog(std::filesystem::path scratch) : scratch_(std::move(scratch)) {}

  void record(const InputFrame& frame, const Packet& packet);

  // Call it when every frame has its verdict.
  void write_csv(const Policy& policy, OutputFile& csv);

 private:
  struct Entry {
    RuleId rule = kNoRule;
    PortId ingress = kInsidePort;
    Verdict verdict = Verdict::held;
    DropReason reason = DropReason::none;
    uint8_t unused = 0;
  };

  OutputFile scratch_;
  uint64_t entries_ = 0;
};

// `text` as one field of RFC 4180. A leading apostrophe keeps spreadsheets from running text that
// looks like a formula.
std::string csv_field(std::string_view text);

}  // namespace cuckoowall
