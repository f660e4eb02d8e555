#include "app/tools/who/answer.h"

#include <fmt/format.h>

#include <algorithm>
#include <span>
#include <tuple>

#include "app/daemon/log/json.h"
#include "app/tools/who/tenure.h"
#include "config/port_plan.h"

namespace cuckoowall {
namespace {

using Standing = Candidate::Standing;

// The log's times may be this far ahead of the system clock, through rounding.
constexpr std::chrono::milliseconds kLogRounding{3};

// After this long without a line, the last known holder is no longer named.
constexpr std::chrono::hours kLongestSilence{24};

constexpr size_t kMostGapsShown = 3;

// A time in which the deterministic ranges gave the port to one holder, or to none.
struct RangePeriod {
  std::optional<Holder> holder;
  TimeSpan span;
  Time last_seen;
};

std::vector<RangePeriod> periods_of(const std::vector<RangeStatement>& statements) {
  std::vector<RangePeriod> periods;
  for (const RangeStatement& statement : statements) {
    Time since = statement.since;
    if (!periods.empty()) {
      RangePeriod& last = periods.back();
      if (last.holder == statement.holder && since <= last.last_seen) {
        last.last_seen = statement.time;
        continue;
      }
      since = std::clamp(since, last.last_seen, statement.time);
      last.span.last = since - kMoment;
    }
    periods.push_back({statement.holder, {since, kForever}, statement.time});
  }
  return periods;
}

std::optional<Holder> range_holder(const NatConfig& nat, const Endpoint& external) {
  const uint32_t index = std::ranges::find(nat.pool, external.address.v4()) - nat.pool.begin();
  for (const AddressPool& pool : nat.pools) {
    if (!pool.has_index(index)) continue;
    const PortPlan plan(pool);
    if (const auto host = plan.host_at(index - pool.first, external.port)) {
      const PortRange ports = plan.shape().range(plan.shape().range_at(external.port));
      return Holder{to_string(*host), Basis::deterministic, {}, ports};
    }
  }
  return {};
}

std::string_view subscriber_of(const std::optional<Holder>& holder) {
  return holder ? holder->subscriber : std::string_view();
}

bool has_loss(const std::vector<Gap>& gaps) {
  return std::ranges::count(gaps, Gap::Kind::loss, &Gap::kind) != 0;
}

// What one box's log says of one holder at the time.
struct Testimony {
  const Tenure* tenure = nullptr;
  Standing standing{};
  std::vector<std::string> doubts;

  // The lowest is the best. Of two that have doubts, that is the one whose log goes on longer.
  auto rank() const {
    const Timeline& box = *tenure->timeline;
    return std::tuple(standing, !doubts.empty(),
                      doubts.empty() ? Time::duration() : kForever - box.last_line,
                      tenure->started_by != kNoNode, box.node);
  }
};

class Inquiry {
 public:
  Inquiry(const Evidence& evidence, const Config& config)
      : evidence_(evidence),
        config_(config),
        question_(evidence.question),
        time_(question_.time),
        around_{time_.first - kClockError, time_.last + kClockError},
        timelines_(evidence) {}

  Answer answer() {
    weigh_events();
    weigh_ranges();
    weigh_statics();
    weigh_forwards();
    allow_for_rounding();
    conclude();
    add_remarks();
    for (const std::string& complaint : evidence_.complaints) doubt(complaint);
    std::ranges::sort(answer_.candidates, {}, [](const Candidate& each) {
      return std::tie(each.standing, each.start, each.holder.protocol, each.holder.subscriber);
    });
    return std::move(answer_);
  }

 private:
  void doubt(const std::string& text) {
    if (std::ranges::count(answer_.doubts, text) == 0) answer_.doubts.push_back(text);
  }

  void doubt(const std::vector<Gap>& gaps) {
    const size_t skipped = gaps.size() - std::min(gaps.size(), kMostGapsShown);
    if (skipped != 0) doubt("The logs have more gaps than are listed here.");
    for (const Gap& gap : std::span(gaps).subspan(skipped)) doubt(gap.text);
  }

  void add(const Holder& holder, Standing standing, std::optional<Time> start = {},
           std::optional<Time> end = {}) {
    answer_.candidates.push_back({holder, standing, start, end});
  }

  void weigh_events() {
    for (const auto& [protocol, track] : evidence_.events) {
      weigh_tenures(tenures_of(track.items(), evidence_.files, timelines_));
      // A portless protocol's holders share the address, so an old one may have been left out.
      const bool is_shared = protocol && is_portless(*protocol) && !question_.remote;
      const TimeSpan& complete = track.complete();
      if (complete.last < time_.last || (is_shared && complete.first != kLongAgo)) {
        is_crowded_ = true;
        doubt(fmt::format("The port had too many holders to list; give {}.",
                          is_shared ? "--remote" : "a more exact time"));
      }
    }
    yield_to_successors();
  }

  void weigh_tenures(const std::vector<Tenure>& tenures) {
    std::vector<Testimony> all;
    for (const Tenure& tenure : tenures) {
      if (tenure.last_seen < time_.first) last_event_ = std::max(last_event_, tenure.last_seen);
      if (auto testimony = testimony_of(tenure)) all.push_back(std::move(*testimony));
    }
    for (Testimony& each : all) {
      if (is_skewed_copy(*each.tenure, all)) each = {each.tenure, Standing::near};
    }
    for (const Testimony& each : all) {
      const Tenure& tenure = *each.tenure;
      if (has_better(each, all)) continue;
      add(tenure.holder, each.standing, tenure.start, tenure.end);
      for (const std::string& text : each.doubts) doubt(text);
      for (const Testimony& other : all) {
        if (each.standing == Standing::holds && contradicts(other, tenure) &&
            time_.first == time_.last)
          doubt("The boxes' logs disagree. Check their clocks, and that their pools are the same.");
      }
    }
  }

  // Its doubts are kept apart, since another box may be sure.
  std::optional<Testimony> testimony_of(const Tenure& tenure) {
    if (!overlap(tenure.widest(), time_)) {
      const bool was_over = tenure.outlived && tenure.outlived->span.first < around_.first &&
                            tenure.widest().last <= tenure.outlived->span.last + kClockError;
      if (was_over || !overlap(tenure.widest(), around_)) return {};
      return Testimony{&tenure, Standing::near};
    }
    std::vector<std::string> earlier = std::exchange(answer_.doubts, {});
    const Standing standing = standing_of(tenure);
    return Testimony{&tenure, standing, std::exchange(answer_.doubts, std::move(earlier))};
  }

  static bool contradicts(const Testimony& other, const Tenure& tenure) {
    return other.standing == Standing::holds && other.tenure->is_beside(tenure) &&
           other.tenure->holder.subscriber != tenure.holder.subscriber;
  }

  // Where two clocks differ, that of the box which carried the packets counts.
  bool is_skewed_copy(const Tenure& tenure, const std::vector<Testimony>& all) const {
    const TimeSpan span = tenure.widest();
    if (!tenure.is_copy() || (span.first < around_.first && around_.last < span.last)) return false;
    return std::ranges::any_of(all, [&](const Testimony& other) {
      return contradicts(other, tenure) && !other.tenure->is_copy() && other.doubts.empty();
    });
  }

  // Whether another box tells of the same holder, and is surer.
  static bool has_better(const Testimony& one, const std::vector<Testimony>& all) {
    const TimeSpan span = one.tenure->widest();
    return std::ranges::any_of(all, [&](const Testimony& other) {
      const bool is_same_time =
          one.standing != Standing::near ||
          overlap(other.tenure->widest(), {span.first - kWorkerSkew, span.last + kWorkerSkew});
      return other.tenure->is_beside(*one.tenure) && other.tenure->holder == one.tenure->holder &&
             is_same_time && other.rank() < one.rank();
    });
  }

  // For a tenure that may reach the time.
  Standing standing_of(const Tenure& tenure) {
    if (const auto& outlived = tenure.outlived;
        outlived && outlived->span.first < time_.first && time_.last <= outlived->span.last) {
      doubt(fmt::format("{} logged that {} gave the port up at {}.", as_subject(outlived->by),
                        tenure.holder.subscriber, to_utc_text(outlived->span.first)));
      doubt(tenure.timeline->absences_in(time_));
      return Standing::possible;
    }
    if (!tenure.start) return without_start(tenure);
    if (tenure.is_unbroken && (tenure.end || time_.last <= tenure.last_seen))
      return Standing::holds;
    if (!tenure.end) return without_end(tenure);
    // With gaps on both sides, the start and the end may be those of two mappings.
    const auto before = tenure.timeline->gaps_in({*tenure.start, time_.last});
    const auto after = tenure.timeline->gaps_in({time_.first, *tenure.end});
    if (has_loss(before) && has_loss(after)) {
      doubt(before);
      doubt(after);
    }
    if (tenure.displaced + kWorkerSkew >= *tenure.end || tenure.displaced > time_.last) {
      return Standing::holds;
    }
    doubt(fmt::format("The logs show another holder between the start and the end of {}.",
                      tenure.holder.subscriber));
    return Standing::possible;
  }

  // Its start must lie in a gap. If every such gap is over by the time, it had begun.
  Standing without_start(const Tenure& tenure) {
    doubt(fmt::format("The logs do not show when {} got the port.", tenure.holder.subscriber));
    const auto gaps = tenure.timeline->gaps_in({tenure.not_before, tenure.last_seen});
    doubt(gaps);
    const auto is_over = [&](const Gap& gap) { return gap.span.last < time_.first; };
    if (gaps.empty() || !std::ranges::all_of(gaps, is_over)) return Standing::possible;
    return tenure.end ? Standing::holds : without_end(tenure);
  }

  Standing without_end(const Tenure& tenure) {
    const Time latest = tenure.widest().last;
    const bool is_end_missing = tenure.displaced < tenure.reset() &&
                                tenure.timeline->gaps_in({tenure.last_seen, latest}).empty();
    if (!is_end_missing) return across_gaps(*tenure.timeline, tenure.last_seen, latest);
    doubt(fmt::format("The logs do not show when {} gave the port up.", tenure.holder.subscriber));
    return time_.first <= tenure.last_seen + kClockError ? Standing::holds : Standing::possible;
  }

  // For a holder that was last seen before the time, and whose end a gap may hide.
  Standing across_gaps(const Timeline& timeline, Time last_seen, Time latest) {
    const auto gaps = timeline.gaps_in({last_seen, std::min(time_.last, latest)});
    doubt(gaps);
    const auto is_long = [&](const Gap& gap) {
      return std::min(gap.span.last, time_.first) - std::max(gap.span.first, last_seen) >
             kLongestSilence;
    };
    const bool is_stale = !question_.is_about_now && std::ranges::any_of(gaps, is_long);
    return has_loss(gaps) || is_stale ? Standing::possible : Standing::holds;
  }

  // A port that is given up and given out within one millisecond is then its new holder's.
  void yield_to_successors() {
    for (Candidate& earlier : answer_.candidates) {
      if (earlier.end != time_.first || earlier.start == earlier.end) continue;
      for (const Candidate& later : answer_.candidates) {
        if (later.start == earlier.end && later.holder.protocol == earlier.holder.protocol &&
            later.holder.remote == earlier.holder.remote) {
          earlier.standing = Standing::near;
        }
      }
    }
  }

  void weigh_ranges() {
    if (question_.protocol && is_portless(*question_.protocol)) return;
    const auto by_rules =
        config_.nat ? range_holder(*config_.nat, question_.external) : std::nullopt;
    bool is_stated = false;
    std::optional<RangePeriod> first_later;
    for (const Timeline* timeline : witnesses_of_ranges(by_rules)) {
      const std::vector<RangePeriod> periods = periods_on(*timeline);
      if (periods.empty()) continue;
      weigh_periods(periods, *timeline, by_rules);
      is_stated |= periods.front().span.first <= time_.last;
      first_later = periods.front();
    }
    if (is_stated) return;
    const bool is_disputed =
        first_later && subscriber_of(first_later->holder) != subscriber_of(by_rules);
    if (by_rules) add(*by_rules, is_disputed ? Standing::possible : Standing::holds);
    if (is_disputed && first_later->holder) add(*first_later->holder, Standing::possible);
    if (is_disputed || (first_later && by_rules)) {
      doubt(fmt::format(
          "The logs state the deterministic ranges only from {}, and {} the rule file then.",
          to_utc_text(first_later->span.first), is_disputed ? "differ from" : "agree with"));
    }
  }

  std::vector<RangePeriod> periods_on(const Timeline& timeline) const {
    std::vector<RangeStatement> statements = evidence_.statements.items();
    std::erase_if(statements,
                  [&](const auto& each) { return &timelines_.of(each.file) != &timeline; });
    return periods_of(statements);
  }

  // Of the boxes with state sync, those count that held the pool and were last heard of.
  std::vector<const Timeline*> witnesses_of_ranges(const std::optional<Holder>& by_rules) const {
    std::vector<const Timeline*> witnesses;
    std::map<std::pair<bool, Time>, std::vector<const Timeline*>> by_weight;
    for (const Timeline* box : timelines_.concerned()) {
      if (!box->is_synced()) {
        witnesses.push_back(box);
        continue;
      }
      const bool held_pool = std::ranges::any_of(periods_on(*box), [&](const RangePeriod& period) {
        return overlap(period.span, time_) && (period.holder || !by_rules);
      });
      const std::vector<Gap> absences = box->absences_in(time_);
      by_weight[{held_pool, absences.empty() ? kForever : absences.front().span.first}].push_back(
          box);
    }
    if (!by_weight.empty())
      std::ranges::copy(by_weight.rbegin()->second, std::back_inserter(witnesses));
    return witnesses;
  }

  void weigh_periods(const std::vector<RangePeriod>& periods, const Timeline& timeline,
                     const std::optional<Holder>& by_rules) {
    for (size_t i = 0; i < periods.size(); ++i) {
      const RangePeriod& period = periods[i];
      if (!overlap(period.span, around_)) continue;
      const bool is_last = i + 1 == periods.size();
      Standing standing = overlap(period.span, time_) ? Standing::holds : Standing::near;
      if (standing == Standing::holds && subscriber_of(period.holder) != subscriber_of(by_rules)) {
        doubt(
            "The logs show other deterministic ranges at that time than the rule file; this "
            "answer follows the logs.");
      }
      // A gap matters only if the ranges are known to have changed since.
      const std::optional<Holder>& next = is_last ? by_rules : periods[i + 1].holder;
      if (standing == Standing::holds && subscriber_of(next) != subscriber_of(period.holder) &&
          !timeline.gaps_in({period.last_seen, time_.last}).empty()) {
        standing = across_gaps(timeline, period.last_seen, period.span.last);
        if (next) add(*next, standing == Standing::holds ? Standing::near : Standing::possible);
      }
      const auto is_same = [&](const Candidate& each) {
        return timeline.is_synced() && each.holder == period.holder && each.standing == standing;
      };
      if (!period.holder || std::ranges::any_of(answer_.candidates, is_same)) continue;
      add(*period.holder, standing, period.span.first,
          is_last ? std::nullopt : std::optional(period.span.last));
    }
  }

  void weigh_statics() {
    for (const Static& entry : config_.statics) {
      if (entry.external != question_.external.address) continue;
      add({to_string(entry.internal), Basis::static_nat, {}, {0, UINT16_MAX}}, Standing::holds);
    }
  }

  std::optional<Holder> forward_holder(const Forward& forward) const {
    const uint16_t port = question_.external.port;
    if (!forward.external_ports.contains(port)) return {};
    if (question_.protocol && question_.protocol != forward.protocol) return {};
    return Holder{to_string(forward.internal), Basis::forward, forward.protocol,
                  forward.external_ports,
                  forward.internal_ports.first + (port - forward.external_ports.first)};
  }

  void weigh_forwards() {
    std::set<Protocol> forwarded;
    for (const Forward& forward : config_.forwards) {
      const auto holder = forward_holder(forward);
      if (!holder || forward.external != question_.external.address) continue;
      add(*holder, Standing::holds);
      forwarded.insert(forward.protocol);
    }
    if (forwarded.size() == (question_.protocol ? 1 : 2)) set_aside_for_forward();
    if (!forwarded.empty() || !config_.follows_kernel()) return;
    for (const Forward& forward : config_.following) {
      const auto holder = forward_holder(forward);
      if (!holder) continue;
      add(*holder, Standing::possible);
      doubt(
          "A forward has this port on Linux's outside address, and the rule file does not say "
          "which address that was.");
    }
  }

  // A forward takes its port out of a range, a block or a static address.
  void set_aside_for_forward() {
    const auto is_wider = [](const Candidate& candidate) { return !candidate.holder.protocol; };
    if (question_.is_about_now) std::erase_if(answer_.candidates, is_wider);
    for (Candidate& candidate : answer_.candidates) {
      if (!is_wider(candidate)) continue;
      candidate.standing = Standing::near;
      is_set_aside_ = true;
    }
  }

  // The boxes concerned that have a fault. With state sync, one without it stands in for the rest.
  std::vector<const Timeline*> boxes_without_stand_in(const auto& has_fault) const {
    std::vector<const Timeline*> boxes = timelines_.concerned();
    const bool has_stand_in = std::ranges::any_of(
        boxes, [&](const Timeline* box) { return box->is_synced() && !has_fault(box); });
    std::erase_if(boxes, [&](const Timeline* box) {
      return !has_fault(box) || (has_stand_in && box->is_synced());
    });
    return boxes;
  }

  void add_remarks() {
    const auto tell = [&](const Timeline* box, Gap::Kind kind) {
      for (const Gap& gap : box->gaps) {
        if (gap.kind == kind && overlap(gap.span, time_)) doubt(gap.text);
      }
    };
    // A box may be quiet after its last line and still be running.
    const auto was_away = [&](const Timeline* box) {
      return std::ranges::any_of(box->absences_in(time_), [&](const Gap& gap) {
        return gap.span.last != kForever || box->last_line < around_.first;
      });
    };
    for (const Timeline* box : timelines_.concerned()) tell(box, Gap::Kind::remark);
    for (const Timeline* box : boxes_without_stand_in(was_away)) tell(box, Gap::Kind::downtime);
  }

  // A mapping's first packet may be seen a moment before the time that the log gives its start.
  void allow_for_rounding() {
    const auto is_near = [](const Candidate& each) { return each.standing == Standing::near; };
    const auto is_unsure = [&](const Timeline* each) { return !each->gaps_in(time_).empty(); };
    if (!std::ranges::all_of(answer_.candidates, is_near)) return;
    if (!boxes_without_stand_in(is_unsure).empty()) return;
    for (Candidate& candidate : answer_.candidates) {
      if (candidate.start > time_.last && candidate.start <= time_.last + kLogRounding) {
        candidate.standing = Standing::holds;
      }
    }
  }

  void conclude() {
    std::set<std::string> at_time;
    std::map<std::optional<Protocol>, std::set<std::string>> holders;
    for (const Candidate& candidate : answer_.candidates) {
      if (candidate.standing != Standing::near) at_time.insert(candidate.holder.subscriber);
      if (candidate.standing != Standing::holds) continue;
      holders[candidate.holder.protocol].insert(candidate.holder.subscriber);
    }
    if (at_time.size() == 1 && !holders.empty() && !is_crowded_) {
      name(*at_time.begin());
    } else if (at_time.empty()) {
      explain_nobody();
    } else {
      explain_rivals(holders);
    }
  }

  void name(const std::string& subscriber) {
    answer_.subscriber = subscriber;
    std::erase_if(answer_.candidates, [&](const Candidate& candidate) {
      return candidate.standing == Standing::near && candidate.holder.subscriber == subscriber;
    });
    const bool has_near =
        std::ranges::count(answer_.candidates, Standing::near, &Candidate::standing) != 0;
    if (has_near && is_set_aside_) {
      doubt("Forwards are not logged. If this one was made later, the port was another host's.");
    } else if (has_near) {
      doubt(
          fmt::format("The time is near a change of owner: another host had the port, or may "
                      "have had it, within {} minutes.",
                      kClockError.count()));
    }
  }

  void explain_rivals(const std::map<std::optional<Protocol>, std::set<std::string>>& holders) {
    for (const auto& [protocol, subscribers] : holders) {
      if (subscribers != holders.begin()->second && !question_.protocol) {
        doubt("Different hosts had the port for different protocols; give --protocol.");
      }
      if (subscribers.size() == 1) continue;
      if (protocol && is_portless(*protocol) && !question_.remote) {
        doubt("Several hosts used this protocol, each with its own remote address; give --remote.");
      } else if (time_.first != time_.last) {
        doubt("The port changed owner within the time that was given; give a more exact time.");
      }
    }
    if (answer_.doubts.empty()) doubt("More than one host may have had the port at that time.");
  }

  void explain_nobody() {
    if (evidence_.files.empty()) {
      doubt(
          "The port is in no deterministic range, forward or static, and there is no log to "
          "read; name one with --log.");
    } else {
      doubt("The logs show nobody on the port at that time.");
    }
    if (!answer_.candidates.empty()) {
      doubt(
          fmt::format("The time is near a change of owner: a host had the port within {} minutes.",
                      kClockError.count()));
    }
    // A start may lie in any gap since the port was last known to be free.
    for (const Timeline* timeline : timelines_.concerned()) {
      const Time known = std::max(last_event_, timeline->reset_before(time_.first) + kMoment);
      doubt(timeline->gaps_in({known, time_.last}));
    }
  }

  const Evidence& evidence_;
  const Config& config_;
  const Question& question_;
  TimeSpan time_;
  TimeSpan around_;
  Timelines timelines_;

  Answer answer_;
  Time last_event_ = kLongAgo;  // of the port, before the time
  bool is_crowded_ = false;     // candidates may have been left out
  bool is_set_aside_ = false;   // a forward has overruled a candidate
};

}  // namespace

Answer answer_from(const Evidence& evidence, const Config& config) {
  return Inquiry(evidence, config).answer();
}

}  // namespace cuckoowall
