#pragma once

// Values as the rule file and the command line spell them. Letter case never matters. Each parser
// throws ValueError, whose text quotes the value and gives the likely fix.

#include <chrono>
#include <cstdint>
#include <limits>
#include <stdexcept>
#include <string>
#include <string_view>

#include "core/net/address.h"
#include "core/net/protocol.h"
#include "core/net/range_set.h"

namespace cuckoowall {

class ValueError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;

  // "'VALUE' COMPLAINT"
  ValueError(std::string_view value, std::string_view complaint);
};

// Decimal digits, within `allowed`.
uint64_t parse_number(std::string_view text, Range<uint64_t> allowed);

// The same with an optional K, M or G, which are powers of two: "128K".
uint64_t parse_count(std::string_view text,
                     Range<uint64_t> allowed = {1, std::numeric_limits<uint64_t>::max()});
std::string format_count(uint64_t count);

// "90s", "5m" or "2h", from 1s to 24h.
std::chrono::seconds parse_duration(std::string_view text);
std::string format_duration(std::chrono::seconds duration);

bool parse_yes_no(std::string_view text);

// A name such as "tcp", or a number.
Protocol parse_protocol_name(std::string_view text);

uint16_t parse_port(std::string_view text);

// "7" or "2-5", within `allowed`.
Range<uint16_t> parse_number_range(std::string_view text, Range<uint16_t> allowed);
PortRange parse_port_range(std::string_view text);
std::string format_range(Range<uint16_t> range);

Address parse_address(std::string_view text);
Ipv4 parse_ipv4(std::string_view text);

// "10.0.0.1/24". Host bits are kept.
Prefix parse_prefix(std::string_view text);

// An address, a prefix without host bits, or "FIRST-LAST".
Range<Address> parse_address_range(std::string_view text);
std::string format_range(const Range<Address>& range);

// "192.0.2.1:80" or "[2001:db8::1]:80".
Endpoint parse_endpoint(std::string_view text);

}  // namespace cuckoowall
