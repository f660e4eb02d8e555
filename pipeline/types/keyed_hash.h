#pragma once

#include <cuckoopp/secret.h>
#include <sodium/crypto_shorthash_siphash24.h>

#include <cstdint>
#include <type_traits>

namespace cuckoowall {

// SipHash of a value's bytes. Unlike the tables' hash, it may be shown to those who choose the
// value.
template <class T>
uint64_t keyed_hash(const cuckoopp::Secret& secret, const T& value) {
  static_assert(std::has_unique_object_representations_v<T>, "it must have no padding");
  uint64_t hash = 0;
  crypto_shorthash_siphash24(reinterpret_cast<unsigned char*>(&hash),
                             reinterpret_cast<const unsigned char*>(&value), sizeof value,
                             reinterpret_cast<const unsigned char*>(secret.words().data()));
  return hash;
}

}  // namespace cuckoowall
