#pragma once

#include <sstream>

#include "tests/services/gateway.h"

namespace cuckoowall::test {

// An FTP control connection. Each end knows only the segments that reach it.
class FtpSession {
 public:
  FtpSession(Box& box, Side client_side, const std::string& client, const std::string& server)
      : client_{client_side, client, server, 1000} {
    const Result* syn = &send(box, client_, kSyn, "");
    if (syn->verdict != Verdict::forward) {  // the SYN proxy
      client_.heard = sequence_of(syn->replies.at(0)) + 1;
      syn = &send(box, client_, kAck, "");
    }
    const Frame& call = syn->verdict == Verdict::forward ? syn->frame : syn->replies.at(0);
    server_ = {syn->verdict == Verdict::forward ? syn->egress : Side::inside, call.destination(),
               call.source(), 5000, sequence_of(call) + 1};
    const Frame& answer = send(box, server_, kSyn | kAck, "").frame;
    if (client_.heard == 0) client_.heard = sequence_of(answer) + 1;
    command(box, "");
    reply(box, "220 Ready\r\n");
    command(box, "USER ftp\r\n");
    reply(box, "230 Welcome\r\n");
  }

  // These return the text that arrives.
  std::string command(Box& box, const std::string& text) {
    return pass(box, client_, server_, text);
  }
  std::string reply(Box& box, const std::string& text) { return pass(box, server_, client_, text); }

  const Result& try_command(Box& box, const std::string& text) {
    return send(box, client_, kAck, text);
  }

  // The client's last segment as it left the box.
  const Frame& last_command() const { return client_.last; }
  uint32_t next_of_client() const { return client_.next; }

 private:
  struct End {
    Side side = Side::inside;
    std::string self;
    std::string peer;
    uint32_t next = 0;
    uint32_t heard = 0;
    Frame last;
  };

  static const Result& send(Box& box, End& end, uint8_t flags, const std::string& text) {
    const Frame frame = carrying(tcp(end.self, end.peer, flags).seq(end.next).ack(end.heard), text);
    end.next += text.size() + ((flags & kSyn) != 0);
    return *box.burst({{end.side, frame}}).front();
  }

  static std::string pass(Box& box, End& from, End& to, const std::string& text) {
    const Result& result = send(box, from, kAck, text);
    EXPECT_TRUE(goes(result, to.peer, to.self)) << text;
    EXPECT_EQ(sequence_of(result.frame), to.heard) << text;
    EXPECT_EQ(result.frame.view().tcp().acknowledgement.value(), to.next) << text;
    to.heard += data_of(result.frame).size();
    from.last = result.frame;
    return data_of(result.frame);
  }

  End client_;
  End server_;
};

// The endpoint in a PORT or a 227.
inline std::string endpoint_in(const std::string& line) {
  std::istringstream text(line.substr(line.find_first_of("0123456789", 4)));
  uint64_t number = 0;
  for (unsigned i = 0, byte = 0; i < 6 && text >> byte; ++i, text.ignore()) {
    number = number << 8 | byte;
  }
  return to_string(Endpoint{Ipv4::of(number >> 16), static_cast<uint16_t>(number)});
}

}  // namespace cuckoowall::test
