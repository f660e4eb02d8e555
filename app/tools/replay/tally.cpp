#include "app/tools/replay/tally.h"

#include <algorithm>

#include "core/net/parser.h"

namespace cuckoowall {

void Tally::decided(const InputFrame& frame, const Packet& packet) {
  ++summary_.received[frame.ingress];
  if (packet.verdict == Verdict::forward) {
    ++summary_.forwarded_to[packet.egress];
  } else if (packet.verdict == Verdict::drop) {
    ++summary_.dropped;
    ++drops_[static_cast<size_t>(packet.reason)];
  } else {
    ++summary_.local;
  }
  if (frame.position == 0) first_time_ = frame.captured.time;
  latest_time_ = std::max(latest_time_, frame.captured.time);
  inspect(frame);
}

void Tally::inspect(const InputFrame& frame) {
  const CapturedFrame& captured = frame.captured;
  if (captured.bytes.size() < captured.wire_length) ++summary_.cut_frames;

  View view;  // gives write access, which is not used here
  const Bytes bytes(const_cast<uint8_t*>(captured.bytes.data()), captured.bytes.size());
  const ParseStatus status = parse(bytes, captured.wire_length, view);
  if (status == ParseStatus::arp || view.network == nullptr) return;
  if (!saw_inside_source_[Side::inside]) note_source(view.source(), side_of(frame.ingress));
  if (status != ParseStatus::ok) return;
  if (!has_valid_ip_checksum(view) || !has_valid_transport_checksum(view)) {
    ++summary_.wrong_checksums;
  }
}

void Tally::note_source(const Address& source, Side side) {
  if (policy_.config().networks.contains(source)) {
    saw_inside_source_[side] = true;
  } else if (side == Side::inside || policy_.traffic() == Traffic::inside_capture) {
    census_.count(source);
  }
}

void Tally::logged(const Event& event) {
  constexpr size_t kMappingsShown = 5;
  if (event.kind == EventKind::mapping_start && summary_.first_mappings.size() < kMappingsShown) {
    summary_.first_mappings.push_back(event);
  }
}

Summary Tally::summary(Counters counters) const {
  Summary summary = summary_;
  summary.counters = std::move(counters);
  summary.duration = latest_time_ - first_time_;
  for (const DropReasonInfo& info : kDropReasons) {
    const uint64_t frames = drops_[static_cast<size_t>(info.reason)];
    if (frames != 0) summary.drops.push_back({info.reason, frames});
  }
  std::ranges::sort(summary.drops, [](const DropCount& a, const DropCount& b) {
    return a.frames != b.frames ? a.frames > b.frames : a.reason < b.reason;
  });
  return summary;
}

std::optional<std::string> Tally::networks_warning() const {
  constexpr size_t kPrefixesShown = 5;
  if (saw_inside_source_[Side::inside]) return std::nullopt;
  std::string busiest;
  for (const Prefix& prefix : census_.busiest(kPrefixesShown)) {
    busiest += (busiest.empty() ? "" : ", ") + to_string(prefix);
  }
  if (busiest.empty()) return std::nullopt;
  if (policy_.traffic() == Traffic::inside_capture) {
    return "no frame comes from the [inside] networks. The busiest sources are " + busiest;
  }
  return "no frame of --from-inside comes from the [inside] networks. Its busiest sources are " +
         busiest + (saw_inside_source_[Side::outside] ? ". Are the two files swapped?" : "");
}

}  // namespace cuckoowall
