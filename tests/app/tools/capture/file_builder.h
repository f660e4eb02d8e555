#pragma once

// Capture files spelled out field by field, independently of the writers.

#include <bit>
#include <cstdint>
#include <string>

namespace cuckoowall {

struct FileBuilder {
  std::endian order = std::endian::little;

  std::string number(uint64_t value, size_t size) const {
    std::string bytes;
    for (size_t i = 0; i < size; ++i) bytes += static_cast<char>(value >> (8 * i));
    return order == std::endian::little ? bytes : std::string(bytes.rbegin(), bytes.rend());
  }
  std::string u16(uint64_t value) const { return number(value, 2); }
  std::string u32(uint64_t value) const { return number(value, 4); }
  static std::string padded(const std::string& bytes) {
    return bytes + std::string(-bytes.size() % 4, '\0');
  }

  std::string pcap_header(uint32_t magic = 0xa1b2c3d4, uint32_t link = 1) const {
    return u32(magic) + u16(2) + u16(4) + u32(0) + u32(0) + u32(65535) + u32(link);
  }
  std::string record(uint32_t seconds, uint32_t fraction, const std::string& data) const {
    return u32(seconds) + u32(fraction) + u32(data.size()) + u32(data.size()) + data;
  }

  std::string block(uint32_t type, const std::string& body) const {
    const std::string length = u32(padded(body).size() + 12);
    return u32(type) + length + padded(body) + length;
  }
  std::string option(uint16_t code, const std::string& value) const {
    return u16(code) + u16(value.size()) + padded(value);
  }
  std::string section() const {
    return block(0x0a0d0d0a, u32(0x1a2b3c4d) + u16(1) + u16(0) + number(~0ULL, 8));
  }
  std::string interface(uint16_t link, const std::string& options = "", uint32_t snap = 0) const {
    return block(1, u16(link) + u16(0) + u32(snap) + options);
  }
  std::string packet(uint32_t interface, uint64_t time, const std::string& data) const {
    return block(6, u32(interface) + u32(time >> 32) + u32(time) + u32(data.size()) +
                        u32(data.size()) + data);
  }
};

}  // namespace cuckoowall
