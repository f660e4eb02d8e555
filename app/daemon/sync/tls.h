#pragma once

// TLS 1.3 between boxes that have the same key, on sockets that never block. OpenSSL does all the
// cryptography. The process must ignore SIGPIPE.

#include <memory>
#include <string>
#include <vector>

#include "app/support/file.h"
#include "core/net/bytes.h"

struct ssl_st;

namespace cuckoowall {

// The pre-shared key, and the settings that allow nothing else. A copy shares them.
class TlsKey {
 public:
  // `secret` is the text of the key file. Throws an Error.
  explicit TlsKey(std::string_view secret);

  struct Parts;

 private:
  friend class TlsStream;
  std::shared_ptr<Parts> parts_;
};

// Why a connection has ended.
struct Trouble {
  std::string text;       // a clause about the other end: "it has another key"
  bool is_fault = false;  // it sent something wrong, and did not merely go away
};

enum class Role : uint8_t { caller, listener };

class TlsStream {
 public:
  // More than the longest message.
  static constexpr size_t kBufferSize = 256 << 10;

  // A caller's socket may still be connecting.
  TlsStream(File socket, TlsKey key, Role role);

  // Takes the handshake as far as it can go. True once the other end has proved that it has the
  // key, and only then may the stream be read and written.
  bool shake_hands();
  bool is_connected() const;  // TCP's own handshake is over

  // Adds what has arrived to `received`, up to kBufferSize, and returns how much that was.
  size_t read();
  ConstBytes received() const { return ConstBytes(in_).first(in_size_); }
  void consume(size_t bytes);

  // Takes as much as it can hold, sends what it can of that, and returns how much it took.
  size_t write(ConstBytes bytes);
  bool flush();  // true if nothing is left to send

  // Tells the other end that no more will come.
  void finish_writing();

  // Once it has, nothing more will arrive, but `received` may hold the last of it.
  bool has_ended() const { return !end_.text.empty(); }
  const Trouble& end() const { return end_; }

 private:
  void note_failure(int result);

  File socket_;
  TlsKey key_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> ssl_;
  std::vector<uint8_t> in_;
  size_t in_size_ = 0;
  std::vector<uint8_t> out_;
  size_t out_sent_ = 0;
  Trouble end_;
};

}  // namespace cuckoowall
