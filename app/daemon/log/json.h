#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "pipeline/types/event.h"

namespace cuckoowall {

// By InterfaceId. Empty for a box of just two sides, whose events name no interface.
using InterfaceNames = std::vector<std::string>;

// Names that `config` no longer has are kept, for the events that are still queued.
InterfaceNames interface_names(const Config& config, InterfaceNames earlier = {});

constexpr bool is_about_block(EventKind kind) {
  return kind == EventKind::block_start || kind == EventKind::block_end ||
         kind == EventKind::block_held;
}

// Whether its mappings are told apart by their remote address, for want of a port or an identifier.
constexpr bool is_portless(Protocol protocol) {
  return protocol != Protocol::tcp && protocol != Protocol::udp && protocol != Protocol::icmp &&
         protocol != Protocol::icmpv6;
}

// One JSON object and its newline. `node` is that of the box which writes it.
std::string to_json_line(const Event& event, const InterfaceNames& names = {}, Node node = kNoNode);

// `,"KEY":NODE`, or nothing for kNoNode.
std::string node_member(std::string_view key, Node node);

// The time that such a line starts with.
std::string_view time_text_of(std::string_view line);

// One host's address alone, or else the prefix with its length.
std::string subscriber_text(const Prefix& subscriber);

// Whether `text` is the start of an event's line, cut off before the end of its object.
bool is_torn_event(std::string_view text);

// `text` as a quoted JSON string. Bytes that are not UTF-8 become U+FFFD.
std::string json_string(std::string_view text);

// RFC 3339 in UTC, with milliseconds.
std::string to_utc_text(Time time);

}  // namespace cuckoowall
