#pragma once

// What the tests of NAT64 share. They build the frame that the RFCs call for, and compare bytes.

#include "tests/pipeline/office.h"

namespace cuckoowall::test {

// The IPv6 form of an IPv4 address or endpoint, under the prefix of kNat64.
inline std::string embedded(const std::string& text) {
  const Address ipv6 = address("2001:db8:64::" + address_of(text));
  const bool has_port = text.find(':') != std::string::npos;
  return has_port ? to_string(Endpoint{ipv6, endpoint(text).port}) : to_string(ipv6);
}

// It ends inside [nat64], so that a test can go on with more of its keys.
inline const std::string kNat64 = "[nat64]\nprefix = 2001:db8:64::/96\n";

inline const std::string kHost = "[fd00::2]:5000";
inline const std::string kSibling = "[fd00::3]:5000";          // of the same subscriber
inline const std::string kNeighbour = "[fd00:0:0:1::2]:6001";  // of another
inline const std::string kServer64 = embedded(kServer);
inline const std::string kPool = "203.0.113.1";
inline const std::string kFarRouter = "192.0.2.9";
inline const std::string kWeb6 = "[fd00:0:0:5::5]:8443";
inline const std::string kWebForward6 =
    "[forward web6]\nprotocol = tcp, udp\nexternal = 203.0.113.1:446\ninternal = " + kWeb6 + "\n";
inline const std::string kPublicWeb6 = "203.0.113.1:446";

// In these two, `more` begins inside [nat].
inline std::string bridge64(const std::string& more = "", const std::string& pool = kPool) {
  return firewall_rules("max_flows = 1K\n") + kNat64 + "[nat]\npool = " + pool + "\n" + more;
}

inline std::string router64(const std::string& more = "", unsigned inside_mtu = 1500,
                            unsigned outside_mtu = 1500) {
  return firewall_rules("max_flows = 1K\n") +
         "address = 10.0.0.1/24, fd00::1/64\ngateway = 10.0.0.254, fd00::fe\nmtu = " +
         std::to_string(inside_mtu) +
         "\n[outside]\naddress = 203.0.113.2/24\ngateway = 203.0.113.254\nmtu = " +
         std::to_string(outside_mtu) + "\n" + kNat64 + "[nat]\npool = " + kPool + "\n" + more;
}

// A copy that `edit` has changed, with its checksums right again.
inline Frame with(const Frame& frame, const auto& edit) {
  const Frame copy = frame.data(0);
  edit(copy.view());
  return copy.data(0);
}

// A copy with data added, so that its IP packet has this length.
inline Frame sized(const Frame& frame, size_t length) {
  return frame.data(length - frame.view().ip_length());
}

inline uint16_t id_of(const Frame& frame) { return frame.view().ip<Ipv4>().id.value(); }

inline unsigned hops_of(const Frame& frame) {
  const View view = frame.view();
  return view.family == Family::ipv4 ? view.ip<Ipv4>().hop_limit : view.ip<Ipv6>().hop_limit;
}

struct Message {
  uint8_t type = 0;
  uint8_t code = 0;
  uint32_t rest = 0;  // the header's last four bytes: an MTU or a pointer

  bool operator==(const Message&) const = default;
  friend std::ostream& operator<<(std::ostream& out, const Message& message) {
    return out << +message.type << '/' << +message.code << ' ' << message.rest;
  }
};

inline Message message_of(const Frame& frame) {
  const View view = frame.view();
  return {view.icmp().type, view.icmp().code, load<Be32>(view.payload + 4).value()};
}

// An ICMP error to the sender of `offender`, which quotes `quoted` bytes after its IP headers.
inline Frame error(const std::string& source, const Frame& offender, Message message,
                   size_t quoted = 512) {
  return with(icmp_error(source, offender, {message.type, message.code, 0, quoted}),
              [&](const View& view) { store(view.payload + 4, Be32::of(message.rest)); });
}

// A result's frame, and the fragments that follow it.
inline std::vector<Frame> pieces_of(const Result& result) {
  std::vector<Frame> pieces{result.frame};
  pieces.insert(pieces.end(), result.replies.begin(), result.replies.end());
  return pieces;
}

inline std::string hex(const Frame& frame) {
  std::string text;
  for (size_t i = 0; i < std::min<size_t>(frame.bytes().size(), 140); ++i) {
    text += "0123456789abcdef"[frame.bytes()[i] >> 4];
    text += "0123456789abcdef"[frame.bytes()[i] & 15];
    if (i % 4 == 1) text += ' ';
  }
  return text + " (" + std::to_string(frame.bytes().size()) + " bytes)";
}

inline testing::AssertionResult equals(const Frame& frame, const Frame& expected) {
  if (frame.bytes() == expected.bytes()) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "\n  is " << hex(frame) << "\n not " << hex(expected);
}

// The frame was forwarded as exactly this one, but for an IPv4 identifier, which the box may
// choose.
inline testing::AssertionResult becomes(const Result& result, const Frame& expected) {
  if (result.verdict != Verdict::forward) return testing::AssertionFailure() << result.fate();
  if (!result.replies.empty()) return testing::AssertionFailure() << "more frames follow it";
  const bool ipv4 =
      result.frame.view().family == Family::ipv4 && expected.view().family == Family::ipv4;
  return equals(result.frame, ipv4 ? expected.id(id_of(result.frame)) : expected);
}

// The frame was dropped, and earned just this ICMP error, which quotes it as it was sent.
inline testing::AssertionResult earns(const Result& result, const Frame& sent, Message message) {
  if (result.verdict != Verdict::drop || result.replies.size() != 1) {
    return testing::AssertionFailure() << result.fate() << ", " << result.replies.size() << " sent";
  }
  const Frame& reply = result.replies[0];
  const View view = reply.view();
  if (view.transport != Transport::icmp_error || view.destination() != sent.view().source() ||
      view.ip_length() > 1280 || !reply.checksums_are_right()) {
    return testing::AssertionFailure() << hex(reply);
  }
  if (message_of(reply) != message) return testing::AssertionFailure() << message_of(reply);
  const size_t size = std::min<size_t>(reply.quote().bytes().size(), sent.bytes().size());
  if (size < std::min<size_t>(sent.bytes().size(), 500))
    return testing::AssertionFailure() << "a short quote";
  Frame quote = reply.quote();
  std::copy_n(sent.bytes().begin(), 2 * sizeof(Mac), quote.bytes().begin());
  return equals(quote, sent.cut(size));
}

inline bool is_dropped_silently(const Result& result) {
  return result.verdict == Verdict::drop && result.replies.empty();
}

// Inside the box, an IPv6 host goes by an alias in 224.0.0.0/4.
inline bool is_alias(const Address& address) {
  return address.family() == Family::ipv4 && address.v4().is_multicast();
}

inline bool shows_alias(const Frame& frame) {
  const View view = frame.view();
  if (view.network == nullptr || view.payload == nullptr) return false;
  for (const Address& end : {view.source(), view.destination()}) {
    const bool ipv6 = end.family() == Family::ipv6;
    if (is_alias(end) || (ipv6 && to_string(end).starts_with("2001:db8:64::e"))) return true;
  }
  return view.transport == Transport::icmp_error && view.captured > sizeof(IcmpHeader) &&
         shows_alias(frame.quote());
}

// Its parameter is the number of workers. Whatever a test does, no alias may come out of the box.
class Nat64Test : public BoxTest {
 protected:
  void SetUp() override { start(bridge64()); }

  void TearDown() override {
    for (const Event& event : box().events()) {
      EXPECT_FALSE(is_alias(event.inside.address) || is_alias(event.remote.address));
    }
    for (const FlowInfo& flow : box().flows()) {
      EXPECT_FALSE(is_alias(flow.tuple.inside.address) || is_alias(flow.external.address));
    }
  }

  const Result& outbound(const Frame& frame) { return checked(box().outbound(frame)); }
  const Result& inbound(const Frame& frame) { return checked(box().inbound(frame)); }

  // Opens a UDP flow to kServer, and returns its public endpoint.
  std::string map(const std::string& host = kHost) {
    const Result& result = outbound(udp(host, kServer64));
    EXPECT_TRUE(meets(result, kForward)) << host;
    return result.source();
  }

  static const Result& checked(const Result&& result) = delete;
  static const Result& checked(const Result& result) {
    const bool leaves = result.verdict == Verdict::forward || result.verdict == Verdict::local;
    for (const Frame& frame : leaves ? pieces_of(result) : result.replies)
      EXPECT_FALSE(shows_alias(frame)) << hex(frame);
    return result;
  }
};

inline constexpr Message kExpired4{11, 0};
inline constexpr Message kExpired6{3, 0};
constexpr Message too_big4(uint32_t mtu) { return {3, 4, mtu}; }
constexpr Message too_big6(uint32_t mtu) { return {2, 0, mtu}; }

inline const std::vector<uint8_t> kPadding{0, 0, 1, 4, 0, 0, 0, 0};  // an options header
inline const std::vector<uint8_t> kRecordRoute{7, 7, 4, 0, 0, 0, 0, 0};

inline Frame with_class(const Frame& frame, uint8_t traffic_class, uint32_t label = 0) {
  return with(frame, [&](const View& view) {
    if (view.family == Family::ipv4) {
      view.ip<Ipv4>().traffic_class = traffic_class;
    } else {
      view.ip<Ipv6>().version_class_label = Be32::of(6U << 28 | traffic_class << 20 | label);
    }
  });
}

inline Frame without_checksum(Frame frame) {
  frame.view().udp().checksum = {};
  return frame;
}

inline const std::string kFourAddresses = "203.0.113.8/30";
inline constexpr Message kPortUnreachable6{1, 4};
inline constexpr Message kAddressUnreachable6{1, 3};

inline std::string subscriber(unsigned network, unsigned host = 2, unsigned port = 5000) {
  const std::string text = "fd00:0:0:" + std::to_string(network) + "::" + std::to_string(host);
  return to_string(Endpoint{address(text), static_cast<uint16_t>(port)});
}

inline bool is_ipv6(const std::string& host) {
  return endpoint(host).address.family() == Family::ipv6;
}

// An IPv4 endpoint, as this host writes it.
inline std::string for_host(const std::string& host, const std::string& ipv4) {
  return is_ipv6(host) ? embedded(ipv4) : ipv4;
}

inline void expect_nothing_left(Box& box) {
  box.wait(3h);
  const Usage usage = box.usage();
  EXPECT_EQ(usage.flows_v4 + usage.flows_v6 + usage.flows_nat64 + usage.mappings + usage.hosts +
                usage.blocks + usage.held_fragments,
            0U);
  EXPECT_EQ(events_of(box, EventKind::mapping_start).size(),
            events_of(box, EventKind::mapping_end).size());
  EXPECT_EQ(events_of(box, EventKind::block_start).size(),
            events_of(box, EventKind::block_end).size());
}

}  // namespace cuckoowall::test
