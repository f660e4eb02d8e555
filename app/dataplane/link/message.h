#pragma once

#include <algorithm>
#include <array>

#include "app/dataplane/link/ethernet.h"

namespace cuckoowall {

// A short frame that the link layer makes.
class Message {
 public:
  Message(const Interface& from, const Mac& to, Be16 type) : length_(from.header_size()) {
    write_header(data_.data(), from, to);
    store(end() - sizeof type, type);
  }

  template <class Part>
  Part& append(const Part& part) {
    length_ += sizeof part;
    return header_at<Part>(end() - sizeof part) = part;
  }

  uint8_t* end() { return data_.data() + length_; }

  ConstBytes bytes() const { return {data_.data(), std::max(length_, kShortestFrame)}; }

 private:
  static constexpr uint32_t kShortestFrame = 60;

  std::array<uint8_t, 96> data_{};  // the longest is a listener report with a VLAN tag
  uint32_t length_;
};

}  // namespace cuckoowall
