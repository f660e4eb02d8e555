#include "app/tools/replay/verdict_log.h"

#include <algorithm>
#include <vector>

namespace cuckoowall {

void VerdictLog::record(const InputFrame& frame, const Packet& packet) {
  for (const Entry undecided; entries_ <= frame.position; ++entries_) {
    scratch_.buffer().append(reinterpret_cast<const char*>(&undecided), sizeof undecided);
  }
  const Entry entry{packet.rule, frame.ingress, packet.verdict, packet.reason};
  scratch_.overwrite(frame.position * sizeof entry,
                     {reinterpret_cast<const uint8_t*>(&entry), sizeof entry});
}

void VerdictLog::write_csv(const Policy& policy, OutputFile& csv) {
  constexpr uint64_t kEntriesAtOnce = 16 << 10;
  const bool one_file = policy.traffic() == Traffic::inside_capture;
  PerPort<uint64_t> numbers;
  std::vector<Entry> entries;

  csv.buffer() += "frame,side,verdict,reason,rule\n";
  for (uint64_t done = 0; done < entries_; done += entries.size()) {
    entries.resize(std::min(entries_ - done, kEntriesAtOnce));
    scratch_.read(done * sizeof(Entry),
                  {reinterpret_cast<uint8_t*>(entries.data()), entries.size() * sizeof(Entry)});
    for (const Entry& entry : entries) {
      std::string& row = csv.buffer();
      row += std::to_string(++numbers[one_file ? kInsidePort : entry.ingress]);
      for (const auto field :
           {name(side_of(entry.ingress)), name(entry.verdict), name(entry.reason)}) {
        (row += ',') += field;
      }
      row += ',';
      if (entry.rule != kNoRule) row += csv_field(policy.rule_name(entry.rule));
      row += '\n';
    }
  }
}

std::string csv_field(std::string_view text) {
  std::string field = text.find_first_of("=+-@\t\r") == 0 ? "'" : "";
  for (const char letter : text) field.append(letter == '"' ? 2 : 1, letter);
  return text.find_first_of("\",\r\n") == std::string_view::npos ? field : '"' + field + '"';
}

}  // namespace cuckoowall
