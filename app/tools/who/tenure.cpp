#include "app/tools/who/tenure.h"

#include <algorithm>

namespace cuckoowall {
namespace {

// A box ends all its flows within this time before a stop that saves none. After a start, it takes
// no longer to learn which of its restored flows are over.
constexpr std::chrono::minutes kSettlingTime{1};

// In order, and once each though a file was given twice, or both plain and gzipped.
std::vector<PortEvent> in_order(const std::vector<PortEvent>& events,
                                const std::vector<LogFile>& files) {
  std::multimap<std::pair<Time, Time>, PortEvent> sorted;  // equals keep the order of their file
  for (const PortEvent& event : events) {
    sorted.emplace(std::pair(event.time, files[event.file].first_time), event);
  }
  std::vector<PortEvent> distinct;
  for (const auto& entry : sorted) {
    const PortEvent& event = entry.second;
    const auto is_copy = [&](const PortEvent& other) {
      return other.time == event.time && other.file != event.file && other.step == event.step &&
             other.holder == event.holder;
    };
    if (std::ranges::none_of(distinct, is_copy)) distinct.push_back(event);
  }
  return distinct;
}

bool continues(const PortEvent& event, const Tenure& tenure) {
  if (event.step == Step::start || event.time > tenure.reset()) return false;
  return !event.since || *event.since <= tenure.last_seen + kWorkerSkew;
}

std::vector<Tenure> pair_events(const std::vector<PortEvent>& events, const Timelines& timelines) {
  std::vector<Tenure> tenures;
  std::map<std::optional<Address>, Time> previous;  // by remote address
  for (const PortEvent& event : events) {
    const Timeline& timeline = timelines.of(event.file);
    Time& before = previous.emplace(event.holder.remote, kLongAgo).first->second;
    auto own = std::ranges::find(tenures.rbegin(), tenures.rend(), event.holder, &Tenure::holder);
    if (own == tenures.rend() || own->end || !continues(event, *own)) {
      const auto start = event.step == Step::start ? event.time : event.since;
      for (Tenure& other : tenures) {
        if (other.end || other.holder.remote != event.holder.remote) continue;
        if (!start && event.time <= other.last_seen + kWorkerSkew) continue;
        const Time seen = std::max(start.value_or(event.time), other.last_seen);
        other.displaced = std::min(other.displaced, seen);
      }
      tenures.push_back(
          {.holder = event.holder,
           .start = start,
           .not_before = std::max(before, timeline.reset_before(event.time) + kMoment),
           .started_by = event.step == Step::start ? event.peer : kNoNode});
      own = tenures.rbegin();
    }
    own->timeline = &timeline;
    own->last_seen = before = event.time;
    own->is_unbroken = event.since.has_value();
    if (event.step != Step::end) continue;
    own->end = event.time;
    own->ended_by = event.peer;
  }
  return tenures;
}

// If the box was logging all along, the two really overlap, and both stay as they are.
void bound_by_other_holder(Tenure& tenure, const Tenure& other) {
  if (!tenure.start && other.last_seen < tenure.last_seen)
    tenure.not_before = std::max(tenure.not_before, other.last_seen);

  const Time taken = other.start.value_or(other.last_seen);
  if (taken <= tenure.start.value_or(tenure.last_seen) || taken >= tenure.widest().last) return;
  const std::vector<Gap> absences = tenure.timeline->absences_in(
      {tenure.end ? taken - kSettlingTime : tenure.last_seen, taken + kWorkerSkew});
  const auto hides_end = [&](const Gap& gap) {
    return !tenure.end || gap.kind == Gap::Kind::downtime;
  };
  if (std::ranges::any_of(absences, hides_end)) tenure.not_after = taken - kMoment;
}

// An end says nothing of this box if this box asked for it, or if the other was stopping.
void note_end_of_copy(Tenure& tenure, const Tenure& copy) {
  if (!copy.end || copy.ended_by == tenure.timeline->node) return;
  const Time end = *copy.end;
  if (!tenure.widest().contains(end) || copy.reset() - end <= kSettlingTime) return;
  if (tenure.outlived && tenure.outlived->span.first > end) return;
  for (const Gap& absence : tenure.timeline->absences_in({end, end}))
    tenure.outlived = {copy.timeline->node, {end, absence.span.last}};
}

}  // namespace

std::vector<Tenure> tenures_of(const std::vector<PortEvent>& events,
                               const std::vector<LogFile>& files, const Timelines& timelines) {
  // Boxes without state sync hold no copies, so all their events tell one story.
  std::map<const Timeline*, std::vector<PortEvent>> stories;
  std::vector<const Timeline*> order;
  for (const PortEvent& event : events) {
    const Timeline& timeline = timelines.of(event.file);
    const auto [story, is_new] = stories.try_emplace(timeline.is_synced() ? &timeline : nullptr);
    if (is_new) order.push_back(story->first);
    story->second.push_back(event);
  }
  std::vector<Tenure> tenures;
  for (const Timeline* box : order) {
    std::ranges::move(pair_events(in_order(stories[box], files), timelines),
                      std::back_inserter(tenures));
  }
  for (Tenure& tenure : tenures) {
    for (const Tenure& other : tenures) {
      if (!tenure.is_beside(other)) continue;
      if (other.holder == tenure.holder) {
        note_end_of_copy(tenure, other);
      } else {
        bound_by_other_holder(tenure, other);
      }
    }
  }
  return tenures;
}

}  // namespace cuckoowall
