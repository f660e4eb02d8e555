#include "app/daemon/sync/tls.h"

#include <fmt/format.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/kdf.h>
#include <openssl/ssl.h>

#include <algorithm>
#include <array>

namespace cuckoowall {

struct TlsKey::Parts {
  std::array<uint8_t, 32> psk{};
  std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> context{SSL_CTX_new(TLS_method()),
                                                            SSL_CTX_free};

  ~Parts() { OPENSSL_cleanse(psk.data(), psk.size()); }
};

namespace {

// The name of the key in the handshake, and HKDF's `info`.
constexpr std::string_view kKeyName = "cuckoowall sync";

// A pre-shared key belongs to one hash, and both of these use SHA-256.
constexpr const char* kCipherSuites = "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256";
constexpr std::array<uint8_t, 2> kAes128GcmSha256{0x13, 0x01};

const uint8_t* bytes_of(std::string_view text) {
  return reinterpret_cast<const uint8_t*>(text.data());
}

std::string reason_of(unsigned long error) {
  const char* reason = ERR_reason_error_string(error);
  return reason != nullptr ? reason : "unknown error";
}

void require_openssl(bool worked) {
  if (!worked) throw Error::failed("cannot set up TLS for [sync]: " + reason_of(ERR_get_error()));
}

void derive_psk(std::string_view secret, Bytes psk) {
  const std::unique_ptr<EVP_PKEY_CTX, decltype(&EVP_PKEY_CTX_free)> hkdf(
      EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, nullptr), EVP_PKEY_CTX_free);
  size_t length = psk.size();
  require_openssl(hkdf && EVP_PKEY_derive_init(hkdf.get()) == 1 &&
                  EVP_PKEY_CTX_set_hkdf_md(hkdf.get(), EVP_sha256()) == 1 &&
                  EVP_PKEY_CTX_set1_hkdf_key(hkdf.get(), bytes_of(secret), secret.size()) == 1 &&
                  EVP_PKEY_CTX_add1_hkdf_info(hkdf.get(), bytes_of(kKeyName), kKeyName.size()) ==
                      1 &&
                  EVP_PKEY_derive(hkdf.get(), psk.data(), &length) == 1);
}

// OpenSSL takes a pre-shared key in the form of a session to resume. Null if memory is short.
SSL_SESSION* session_with_psk(SSL* ssl) {
  const auto& psk = static_cast<TlsKey::Parts*>(SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl)))->psk;
  SSL_SESSION* session = SSL_SESSION_new();
  if (session != nullptr && SSL_SESSION_set1_master_key(session, psk.data(), psk.size()) == 1 &&
      SSL_SESSION_set_cipher(session, SSL_CIPHER_find(ssl, kAes128GcmSha256.data())) == 1 &&
      SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION) == 1) {
    return session;
  }
  SSL_SESSION_free(session);
  return nullptr;
}

int offer_psk(SSL* ssl, const EVP_MD* /*hash*/, const uint8_t** name, size_t* length,
              SSL_SESSION** session) {
  *name = bytes_of(kKeyName);
  *length = kKeyName.size();
  *session = session_with_psk(ssl);
  return *session != nullptr ? 1 : 0;
}

int find_psk(SSL* ssl, const uint8_t* name, size_t length, SSL_SESSION** session) {
  const bool is_ours =
      std::ranges::equal(ConstBytes(name, length), ConstBytes(bytes_of(kKeyName), kKeyName.size()));
  *session = is_ours ? session_with_psk(ssl) : nullptr;
  return 1;
}

Trouble trouble_of(unsigned long error) {
  switch (ERR_GET_REASON(error)) {
    case SSL_R_UNEXPECTED_EOF_WHILE_READING: return {"it closed the connection"};
    case SSL_R_BINDER_DOES_NOT_VERIFY:
    case SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER:  // how OpenSSL 3.0 answers that, and then
    case SSL_R_TLSV1_ALERT_DECRYPT_ERROR:      // how later ones do
      return {"it has another key; give every box the same key_file", true};
    case SSL_R_DECRYPTION_FAILED_OR_BAD_RECORD_MAC:
      return {"its stream was replayed, or altered on the way", true};
    default:
      return {fmt::format("it does not speak TLS with the key ({})", reason_of(error)), true};
  }
}

}  // namespace

// Each setting is made here, because the system's openssl.cnf may have changed the defaults.
TlsKey::TlsKey(std::string_view secret) : parts_(std::make_shared<Parts>()) {
  derive_psk(secret, parts_->psk);
  SSL_CTX* context = parts_->context.get();
  require_openssl(context != nullptr && SSL_CTX_set_app_data(context, parts_.get()) == 1 &&
                  SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) == 1 &&
                  SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) == 1 &&
                  SSL_CTX_set_ciphersuites(context, kCipherSuites) == 1 &&
                  SSL_CTX_set_num_tickets(context, 0) == 1 &&
                  SSL_CTX_set_max_early_data(context, 0) == 1);
  SSL_CTX_clear_options(context, SSL_OP_ALLOW_NO_DHE_KEX);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE);
  SSL_CTX_set_read_ahead(context, 1);
  SSL_CTX_set_psk_use_session_callback(context, offer_psk);
  SSL_CTX_set_psk_find_session_callback(context, find_psk);
}

TlsStream::TlsStream(File socket, TlsKey key, Role role)
    : socket_(std::move(socket)),
      key_(std::move(key)),
      ssl_(SSL_new(key_.parts_->context.get()), SSL_free) {
  require_openssl(ssl_ && SSL_set_fd(ssl_.get(), socket_.descriptor()) == 1);
  const int yes = 1;
  setsockopt(socket_.descriptor(), IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
  role == Role::caller ? SSL_set_connect_state(ssl_.get()) : SSL_set_accept_state(ssl_.get());
}

// TLS lets a server pass over the pre-shared key and show a certificate instead. So a handshake
// counts only if it has used the key, which OpenSSL calls reusing a session.
bool TlsStream::shake_hands() {
  if (has_ended()) return false;
  ERR_clear_error();
  const int result = SSL_do_handshake(ssl_.get());
  if (result != 1) {
    note_failure(result);
    return false;
  }
  if (SSL_session_reused(ssl_.get()) != 1) end_ = {"it did not use the key", true};
  return !has_ended();
}

bool TlsStream::is_connected() const {
  return SSL_is_server(ssl_.get()) == 1 || BIO_number_written(SSL_get_rbio(ssl_.get())) != 0;
}

size_t TlsStream::read() {
  in_.resize(kBufferSize);  // not before now, so that a stranger costs little memory
  const size_t before = in_size_;
  while (!has_ended() && in_size_ < in_.size()) {
    ERR_clear_error();
    const int count = SSL_read(ssl_.get(), &in_[in_size_], in_.size() - in_size_);
    if (count <= 0) {
      note_failure(count);
      break;
    }
    in_size_ += count;
  }
  return in_size_ - before;
}

void TlsStream::consume(size_t bytes) {
  if (bytes == 0) return;
  in_size_ -= bytes;
  std::memmove(in_.data(), in_.data() + bytes, in_size_);
}

// The bytes are copied, because OpenSSL must be offered the same ones until it has sent them.
size_t TlsStream::write(ConstBytes bytes) {
  if (!flush()) return 0;
  bytes = bytes.first(std::min(bytes.size(), kBufferSize));
  out_.assign(bytes.begin(), bytes.end());
  out_sent_ = 0;
  flush();
  return bytes.size();
}

// A failure is left for `read` to find, after the last bytes that the other end has sent.
bool TlsStream::flush() {
  while (!has_ended() && out_sent_ < out_.size()) {
    const int count = SSL_write(ssl_.get(), &out_[out_sent_], out_.size() - out_sent_);
    if (count <= 0) break;
    out_sent_ += count;
  }
  return out_sent_ == out_.size();
}

void TlsStream::finish_writing() { shutdown(socket_.descriptor(), SHUT_WR); }

void TlsStream::note_failure(int result) {
  const int system_error = errno;
  switch (SSL_get_error(ssl_.get(), result)) {
    case SSL_ERROR_WANT_READ:
    case SSL_ERROR_WANT_WRITE: break;
    case SSL_ERROR_SSL: end_ = trouble_of(ERR_peek_error()); break;
    case SSL_ERROR_SYSCALL: end_ = {error_text(system_error)}; break;
    default: end_ = {"it closed the connection"};
  }
}

}  // namespace cuckoowall
