#pragma once

#include <string>

#include "tests/support/box.h"

namespace cuckoowall::test {

inline Side other_side(Side side) { return side == Side::inside ? Side::outside : Side::inside; }

inline uint8_t flags_of(const Frame& frame) { return frame.view().tcp().flags; }
inline uint32_t sequence_of(const Frame& frame) { return frame.view().tcp().sequence.value(); }

// The two ends of a well-behaved TCP connection. Each acknowledges all that the other has sent.
// They learn from the handshake how the box translates them, and whether the SYN proxy answered.
class Connection {
 public:
  // `server` is the endpoint that the client addresses. The initial numbers are `first` for the
  // client and 4000 more for the server.
  Connection(Side client_side, const std::string& client, const std::string& server,
             uint32_t first = 1000)
      : client_{client_side, client, server, first},
        server_{other_side(client_side), server, client, first + 4000} {}

  Arrival from_client(uint8_t flags, size_t data = 0) {
    return client_.send(flags, data, server_.next + offset_);
  }
  Arrival from_server(uint8_t flags, size_t data = 0) {
    return server_.send(flags, data, client_.next);
  }

  // Takes the result of one of the client's segments.
  void learn(const Result& result) {
    if (result.verdict == Verdict::forward) note(result.frame);
    for (const Frame& reply : result.replies) note(reply);
  }

  bool has_reached_server() const { return reached_; }
  bool is_proxied() const { return offset_ != 0; }
  const std::string& client_as_seen() const { return server_.peer; }

  // These send at once. The last three say whether every segment passed.
  const Result& client(Box& box, uint8_t flags, size_t data = 0) {
    const Result& result = *box.burst({from_client(flags, data)})[0];
    learn(result);
    return result;
  }
  const Result& server(Box& box, uint8_t flags, size_t data = 0) {
    return *box.burst({from_server(flags, data)})[0];
  }
  bool open(Box& box) {
    client(box, tcp_flag::kSyn);
    if (is_proxied()) client(box, tcp_flag::kAck);
    return reached_ && exchange(box, tcp_flag::kSyn, 0);
  }
  bool talk(Box& box) { return exchange(box, 0, 10); }
  bool close(Box& box) {
    return client(box, tcp_flag::kFin | tcp_flag::kAck).verdict == Verdict::forward &&
           exchange(box, tcp_flag::kFin, 0);
  }

 private:
  struct End {
    Side side;
    std::string self;
    std::string peer;
    uint32_t first;
    uint32_t next = first + 1;

    Arrival send(uint8_t flags, size_t data, uint32_t heard) {
      const Frame frame = tcp(self, peer, flags)
                              .seq((flags & tcp_flag::kSyn) != 0 ? first : next)
                              .ack((flags & tcp_flag::kAck) != 0 ? heard : 0);
      next += data + ((flags & tcp_flag::kFin) != 0);
      return {side, data == 0 ? frame : frame.data(data)};
    }
  };

  void note(const Frame& frame) {
    if (frame.view().transport != Transport::tcp) return;
    if (flags_of(frame) == (tcp_flag::kSyn | tcp_flag::kAck))
      offset_ = sequence_of(frame) - server_.first;
    if (flags_of(frame) != tcp_flag::kSyn) return;
    server_.self = frame.destination();
    server_.peer = frame.source();
    reached_ = true;
  }

  // A segment from the server, and the client's answer.
  bool exchange(Box& box, uint8_t flags, size_t data) {
    return server(box, flags | tcp_flag::kAck, data).verdict == Verdict::forward &&
           client(box, tcp_flag::kAck, data).verdict == Verdict::forward;
  }

  End client_;
  End server_;
  uint32_t offset_ = 0;  // what the SYN proxy adds to the server's numbers
  bool reached_ = false;
};

}  // namespace cuckoowall::test
