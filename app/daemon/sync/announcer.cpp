#include "app/daemon/sync/announcer.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "config/text.h"

namespace cuckoowall {
namespace {

std::string title_of(const PeerStatus& peer) {
  if (peer.node == kNoNode) return "peer " + peer.address;
  return fmt::format("node {}{}{}", peer.node, peer.address.empty() ? "" : " at ", peer.address);
}

const PeerStatus& earlier(const PeerStatus& peer, const std::vector<PeerStatus>& peers) {
  static const PeerStatus kUnknown;
  auto found = std::ranges::find(peers, peer.node, &PeerStatus::node);
  if (peer.node == kNoNode) found = std::ranges::find(peers, peer.address, &PeerStatus::address);
  return found != peers.end() ? *found : kUnknown;
}

}  // namespace

void SyncAnnouncer::announce(const SyncStatus& status, Time now) {
  if (now >= minute_ends_) {
    minute_ends_ = now + std::chrono::minutes(1);
    of_peers_.printed.clear();
    of_callers_.printed.clear();
  }
  for (const PeerStatus& peer : status.peers) announce(earlier(peer, last_.peers), peer);
  if (status.calls_refused != last_.calls_refused)
    say(of_callers_, "refused a call from " + status.last_refusal);
  if (status.not_ready.empty() && (last_.node == kNoNode || !last_.not_ready.empty()))
    say(of_peers_, "this box is ready");
  last_ = status;
}

void SyncAnnouncer::announce(const PeerStatus& before, const PeerStatus& peer) {
  const auto tell = [&](std::string_view news) {
    say(of_peers_, fmt::format("{} {}", title_of(peer), news));
  };
  const bool is_new_session = peer.sessions != before.sessions;
  const bool has_changed = is_new_session || peer.state != before.state;
  if (is_new_session) tell("has connected");
  if (peer.state == PeerState::down) {
    if (!peer.trouble.empty() && (has_changed || peer.trouble != before.trouble))
      tell("is down: " + peer.trouble);
    return;
  }
  if (peer.gaps != before.gaps) tell("has missed some changes, and will get a full copy");
  if (has_changed && peer.state == PeerState::in_sync) tell("is in sync");
  if (peer.differences == before.differences) return;
  tell(peer.differences.empty()
           ? "no longer differs in its rule file"
           : fmt::format("has a rule file that differs in {}", fmt::join(peer.differences, ", ")));
}

// Some of the text is a peer's.
void SyncAnnouncer::say(Quota& quota, const std::string& text) {
  if (quota.printed.size() == quota.most_lines && !quota.printed.contains(text)) return;
  unsigned& times = quota.printed[text];
  if (times == quota.most_repeats) return;
  const bool is_last = ++times == quota.most_repeats;
  print_(fmt::format("cuckoowall: sync: {}{}", escaped(text),
                     is_last ? " (said no more in this minute)" : ""));
}

}  // namespace cuckoowall
