#pragma once

#include <sys/random.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <system_error>

namespace cuckoopp {

/// The hash's 128-bit key. Whoever knows it can choose keys that collide.
class Secret {
 public:
  using Words = std::array<uint64_t, 2>;

  /// A fresh secret from the kernel. Throws std::system_error if it has none to give.
  Secret() {
    while (getrandom(words_.data(), sizeof words_, 0) < 0) {
      if (errno != EINTR) throw std::system_error(errno, std::generic_category(), "getrandom");
    }
  }

  explicit constexpr Secret(Words words) : words_(words) {}

  /// For runs that must repeat. It is no harder to guess than the seed.
  static constexpr Secret from_seed(uint64_t seed) { return Secret({seed, ~seed}); }

  constexpr const Words& words() const { return words_; }

 private:
  Words words_{};
};

}  // namespace cuckoopp
