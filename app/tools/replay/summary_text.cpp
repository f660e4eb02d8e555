#include <fmt/core.h>

#include <algorithm>
#include <numeric>

#include "app/support/rules.h"
#include "app/support/units.h"
#include "app/tools/replay/summary.h"

namespace cuckoowall {
namespace {

constexpr size_t kMaxRulesShown = 20;

// Sections of rows, each a count, a label and a remark, in columns.
class Sheet {
 public:
  explicit Sheet(uint64_t largest_count) : count_width_(with_commas(largest_count).size() + 2) {}

  void heading(std::string_view title) { text_ += fmt::format("\n{}\n", title); }

  void row(uint64_t count, std::string_view label, std::string_view remark = "") {
    line(with_commas(count), label, remark);
  }

  void line(std::string_view count, std::string_view label, std::string_view remark = "") {
    text_ += fmt::format("{:>{}}  {:<17} {}", count, count_width_, label, remark);
    text_.erase(text_.find_last_not_of(' ') + 1) += '\n';
  }

  const std::string& text() const { return text_; }

 private:
  size_t count_width_;
  std::string text_;
};

std::string rough_duration(std::chrono::duration<double> duration) {
  using namespace std::chrono_literals;
  if (duration < 1s) return fmt::format("{:.0f} ms", duration / 1ms);
  if (duration < 2min) return fmt::format("{:.1f} s", duration / 1s);
  if (duration < 2h) return fmt::format("{:.0f} minutes", duration / 1min);
  if (duration < 48h) return fmt::format("{:.0f} hours", duration / 1h);
  return fmt::format("{:.0f} days", duration / 24h);
}

void add_frames(Sheet& sheet, const Summary& summary, const Policy& policy) {
  const bool one_file = policy.traffic() == Traffic::inside_capture;
  sheet.heading("Frames");
  sheet.row(summary.forwarded(), "forwarded",
            fmt::format("{} to the outside, {} to the inside",
                        with_commas(summary.forwarded_to[kOutsidePort]),
                        with_commas(summary.forwarded_to[kInsidePort])));
  sheet.row(summary.dropped, "dropped");
  if (summary.local != 0) {
    sheet.row(summary.local, "local", "between inside hosts, so they would never reach the box");
  }
  if (summary.counters.replies_sent != 0) {
    sheet.row(summary.counters.replies_sent, "made by the box", "TCP resets and ICMP errors");
  }
  if (summary.cut_frames != 0) {
    sheet.row(summary.cut_frames, "cut short", "judged by their headers and original length");
  }
  if (summary.wrong_checksums != 0) {
    sheet.row(summary.wrong_checksums, "wrong checksums",
              one_file ? "taken for the work of checksum offload, and left as wrong"
                       : "was the capture taken on a host with checksum offload?");
  }
}

void add_flows(Sheet& sheet, const Summary& summary, const Policy& policy) {
  const Counters& counters = summary.counters;
  sheet.heading("Flows");
  sheet.row(counters.flows_created, "flows created");
  if (counters.flows_evicted != 0) {
    sheet.row(counters.flows_evicted, "flows evicted", "never answered, and ended to make room");
  }
  if (!policy.config().nat) return;
  const bool all_shown = counters.mappings_created == summary.first_mappings.size();
  sheet.row(counters.mappings_created, "NAT mappings", all_shown ? "" : "the first ones:");
  for (const Event& mapping : summary.first_mappings) {
    sheet.line("", "",
               fmt::format("{:<4} {} -> {}", to_string(mapping.protocol), to_string(mapping.inside),
                           to_string(mapping.external)));
  }
}

void add_drops(Sheet& sheet, const Summary& summary) {
  if (!summary.drops.empty()) sheet.heading("Drops by reason");
  for (const DropCount& drop : summary.drops) {
    const DropReasonInfo info = describe(drop.reason);
    sheet.row(drop.frames, info.name, info.meaning);
    if (!info.hint.empty()) sheet.line("", "", fmt::format("hint: {}", info.hint));
  }
}

// A short list is shown whole and in file order; of a long one, the rules with the most hits.
void add_rules(Sheet& sheet, const std::vector<uint64_t>& hits, const Policy& policy) {
  std::vector<RuleId> shown(policy.rule_count());
  if (shown.empty()) return;
  std::iota(shown.begin(), shown.end(), 0);
  size_t without_hits = 0;
  if (shown.size() > kMaxRulesShown) {
    without_hits = std::erase_if(shown, [&](RuleId id) { return hits[id] == 0; });
    std::ranges::sort(
        shown, [&](RuleId a, RuleId b) { return hits[a] != hits[b] ? hits[a] > hits[b] : a < b; });
    shown.resize(std::min(shown.size(), kMaxRulesShown));
  }

  sheet.heading("Rule hits");
  for (const RuleId id : shown) sheet.row(hits[id], policy.rule_name(id), action_name(policy, id));
  if (const size_t hidden = policy.rule_count() - shown.size(); hidden != 0) {
    sheet.line("", fmt::format("{} not shown, {} without hits; --json lists them all",
                               count_of(hidden, "rule"), with_commas(without_hits)));
  }
}

}  // namespace

std::string summary_text(const Summary& summary, const Policy& policy) {
  Sheet sheet(summary.frames());
  add_frames(sheet, summary, policy);
  add_flows(sheet, summary, policy);
  add_drops(sheet, summary);
  add_rules(sheet, summary.counters.rule_hits, policy);
  return fmt::format("Replayed {}, {} of traffic, on {}.\n{}", count_of(summary.frames(), "frame"),
                     rough_duration(summary.duration),
                     count_of(policy.steering().workers(), "worker"), sheet.text());
}

}  // namespace cuckoowall
