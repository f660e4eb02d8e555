#pragma once

// The client's end of a memif link, version 2.0: two rings of buffers in memory that both processes
// share, set up over a Unix socket.
//
// The generator writes and reads frames where they lie. Through DPDK's own memif driver it would
// copy each frame twice, as testpmd does, and with its checks it would be the slower of the two.

#include <array>
#include <atomic>
#include <filesystem>
#include <memory>

#include "app/support/file.h"
#include "core/net/bytes.h"

namespace cuckoowall::bench {

class Memif {
 public:
  // Both are the defaults of DPDK's driver.
  static constexpr uint16_t kSlots = 1024;
  static constexpr uint32_t kBufferSize = 2048;

  // Throws an Error if the server at `socket` does not accept the link.
  explicit Memif(const std::filesystem::path& socket);

  // Every frame that is sent has this length, so its descriptor is written only once.
  static constexpr uint32_t kFrameSize = 60;

  // The buffer for the next frame, which this prefetches. The caller must know that the server has
  // read the frame that was in it.
  uint8_t* append() {
    uint8_t* const buffer = shared_->to_server.buffer(appended_++);
    __builtin_prefetch(buffer, 1);
    return buffer;
  }

  // Shows the appended frames to the server.
  void flush() {
    if (std::exchange(flushed_, appended_) != appended_)
      shared_->to_server.head.store(appended_, std::memory_order_release);
  }

  // Whether the server has taken every frame that it was shown. Asking slows both ends a little.
  bool is_drained() const {
    return shared_->to_server.tail.load(std::memory_order_relaxed) == flushed_;
  }

  // Fills the start of `frames`, and returns how many there are. They last until `release`.
  size_t receive(std::span<ConstBytes> frames);
  void release(size_t count);

 private:
  struct Descriptor {
    uint16_t flags;
    uint16_t region;
    uint32_t length;
    uint32_t offset;
    uint32_t metadata;
  };

  // The client moves the head, and the server the tail. So a ring to the client is given empty
  // buffers at its head, and has them back, filled, at its tail.
  struct Ring {
    uint32_t cookie;
    uint16_t flags;
    std::atomic<uint16_t> head;
    alignas(64) std::atomic<uint16_t> tail;
    alignas(64) std::array<Descriptor, kSlots> descriptors;
    alignas(64) std::array<std::array<uint8_t, kBufferSize>, kSlots> buffers;

    Descriptor& descriptor(size_t position) { return descriptors[position % kSlots]; }
    uint8_t* buffer(size_t position) { return buffers[position % kSlots].data(); }
  };

  struct Shared {
    Ring to_server;
    Ring to_client;
  };

  struct Unmap {
    void operator()(Shared* shared) const;
  };

  uint32_t offset_of(const void* part) const;
  void add_ring(Ring& ring, uint32_t length);

  File socket_;
  std::unique_ptr<Shared, Unmap> shared_;
  uint16_t appended_ = 0;
  uint16_t flushed_ = 0;
  uint16_t released_ = 0;
};

}  // namespace cuckoowall::bench
