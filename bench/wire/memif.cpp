#include "bench/wire/memif.h"

#include <fmt/format.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

#include <algorithm>

#include "app/support/socket.h"

namespace cuckoowall::bench {
namespace {

// The server says hello, answers `connect` with `connected`, and acknowledges every other message.
enum class MessageType : uint16_t {
  acknowledge = 1,
  hello,
  init,
  add_region,
  add_ring,
  connect,
  connected
};

struct Message {
  MessageType type;
  std::array<uint8_t, 126> body{};
};

// Whatever follows the fields of these bodies is zero.
struct InitBody {
  uint16_t version = 0x0200;
};

struct [[gnu::packed]] RegionBody {
  uint16_t index = 0;
  uint64_t size;
};

struct [[gnu::packed]] RingBody {
  uint16_t is_to_server;
  uint16_t index = 0;
  uint16_t region = 0;
  uint32_t offset;
  uint8_t log2_slots = std::countr_zero(Memif::kSlots);
};

void expect(const File& socket, MessageType type) {
  Message message{};
  if (!poll_until(socket, POLLIN, deadline_in(std::chrono::seconds(30))) ||
      recv(socket.descriptor(), &message, sizeof message, 0) != sizeof message ||
      message.type != type) {
    throw Error::failed(fmt::format("memif's server did not send its message of type {}",
                                    static_cast<unsigned>(type)));
  }
}

// Passes `file` along, if it is open.
void request(const File& socket, MessageType type, const auto& body, const File& file = File()) {
  Message message{type};
  store(message.body.data(), body);
  iovec bytes{&message, sizeof message};
  msghdr header{.msg_iov = &bytes, .msg_iovlen = 1};
  alignas(cmsghdr) std::array<uint8_t, CMSG_SPACE(sizeof(int))> control{};
  if (file.is_open()) {
    header.msg_control = control.data();
    header.msg_controllen = control.size();
    store(control.data(), cmsghdr{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS});
    store(control.data() + CMSG_LEN(0), file.descriptor());
  }
  if (sendmsg(socket.descriptor(), &header, MSG_NOSIGNAL) < 0) fail_to("write to", "memif");
  expect(socket, type == MessageType::connect ? MessageType::connected : MessageType::acknowledge);
}

}  // namespace

Memif::Memif(const std::filesystem::path& socket) {
  const File memory(memfd_create("memif", MFD_CLOEXEC));
  if (ftruncate(memory.descriptor(), sizeof(Shared)) != 0) fail_to("make", "memif's memory");
  void* const start = mmap(nullptr, sizeof(Shared), PROT_READ | PROT_WRITE,
                           MAP_SHARED | MAP_POPULATE, memory.descriptor(), 0);
  if (start == MAP_FAILED) fail_to("map", "memif's memory");
  shared_.reset(static_cast<Shared*>(start));

  const SocketAddress address(socket);
  socket_ = address.open(SOCK_SEQPACKET);
  if (!address.connect(socket_)) fail_to("connect to", socket.string());
  expect(socket_, MessageType::hello);
  request(socket_, MessageType::init, InitBody{});
  request(socket_, MessageType::add_region, RegionBody{.size = sizeof(Shared)}, memory);
  add_ring(shared_->to_server, kFrameSize);
  add_ring(shared_->to_client, kBufferSize);
  request(socket_, MessageType::connect, uint8_t{0});
  shared_->to_client.head = kSlots;  // only now, since the server resets the rings as it connects
}

void Memif::Unmap::operator()(Shared* shared) const { munmap(shared, sizeof *shared); }

uint32_t Memif::offset_of(const void* part) const {
  return static_cast<const uint8_t*>(part) - reinterpret_cast<const uint8_t*>(shared_.get());
}

void Memif::add_ring(Ring& ring, uint32_t length) {
  constexpr uint32_t kCookie = 0x3e31f20;
  constexpr uint16_t kNoInterrupts = 1;
  ring.cookie = kCookie;
  ring.flags = kNoInterrupts;
  for (size_t slot = 0; slot < kSlots; ++slot)
    ring.descriptor(slot) = {.length = length, .offset = offset_of(ring.buffer(slot))};
  request(socket_, MessageType::add_ring,
          RingBody{.is_to_server = &ring == &shared_->to_server, .offset = offset_of(&ring)},
          File(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)));
}

size_t Memif::receive(std::span<ConstBytes> frames) {
  Ring& ring = shared_->to_client;
  const uint16_t waiting = ring.tail.load(std::memory_order_acquire) - released_;
  const size_t count = std::min<size_t>(waiting, frames.size());
  for (size_t i = 0; i < count; ++i) {
    __builtin_prefetch(&ring.descriptor(released_ + i), 1);
    __builtin_prefetch(ring.buffer(released_ + i));
  }
  for (size_t i = 0; i < count; ++i)
    frames[i] = {ring.buffer(released_ + i), ring.descriptor(released_ + i).length};
  return count;
}

void Memif::release(size_t count) {
  Ring& ring = shared_->to_client;
  for (size_t i = 0; i < count; ++i) ring.descriptor(released_++).length = kBufferSize;
  ring.head.store(released_ + kSlots, std::memory_order_release);
}

}  // namespace cuckoowall::bench
