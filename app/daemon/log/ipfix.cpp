#include "app/daemon/log/outputs.h"

#include <bitset>
#include <cstring>
#include <ctime>
#include <span>
#include <vector>

#include "app/support/socket.h"

namespace cuckoowall {
namespace {

constexpr size_t kMaxMessage = 1280 - 40 - 8;  // it must fit IPv6's least MTU
constexpr uint16_t kTemplateSetId = 2;
constexpr uint16_t kFirstTemplateId = 256;

// Numbered as in IANA's registry of information elements.
enum class Element : uint16_t {
  protocol = 4,
  source_port = 7,
  source_ipv4 = 8,
  destination_ipv4 = 12,
  source_ipv6 = 27,
  source_ipv6_length = 29,
  post_nat_source_ipv4 = 225,
  post_napt_source_port = 227,
  nat_event = 230,
  time_ms = 323,
  port_range_start = 361,
  port_range_end = 362,
};

// In the order of their ids, which collectors may have been set up for.
enum class Template : uint8_t { nat44_bib, nat64_bib, block_ipv4, block_ipv6, nat44_session };
constexpr size_t kTemplates = 5;

Template template_of(const Event& event) {
  const bool is_ipv6 = event.inside.address.family() == Family::ipv6;
  if (is_about_block(event.kind)) return is_ipv6 ? Template::block_ipv6 : Template::block_ipv4;
  if (is_ipv6) return Template::nat64_bib;
  return is_portless(event.protocol) ? Template::nat44_session : Template::nat44_bib;
}

// RFC 8158 section 4.1. Each end's number follows that of its start.
uint8_t nat_event_of(const Event& event, Template shape) {
  constexpr std::array<uint8_t, kTemplates> kStarts{8, 10, 16, 16, 4};
  const bool is_end = event.kind == EventKind::mapping_end || event.kind == EventKind::block_end;
  return kStarts[static_cast<size_t>(shape)] + is_end;
}

struct Field {
  Element element;
  uint8_t length;
  Uint128 value;
};

// One list gives both the template and the record, so the two cannot disagree.
void list_fields(const Event& event, Template shape, std::vector<Field>& fields) {
  using enum Element;
  const Time time = event.kind == EventKind::block_held ? event.since : event.time;
  const Address& inside = event.inside.address;
  const Field source = inside.family() == Family::ipv6 ? Field{source_ipv6, 16, inside.number()}
                                                       : Field{source_ipv4, 4, inside.number()};
  const Field external{post_nat_source_ipv4, 4, event.external.address.number()};
  const auto add = [&](std::initializer_list<Field> more) { fields.insert(fields.end(), more); };
  fields.clear();
  add({{time_ms, 8, static_cast<uint64_t>(time.time_since_epoch().count())},
       {nat_event, 1, nat_event_of(event, shape)}});
  if (is_about_block(event.kind)) {
    add({source,
         external,
         {port_range_start, 2, event.external.port},
         {port_range_end, 2, event.last_port}});
  } else {
    add({{protocol, 1, static_cast<uint8_t>(event.protocol)},
         source,
         {source_port, 2, event.inside.port},
         external,
         {post_napt_source_port, 2, event.external.port}});
  }
  if (shape == Template::block_ipv6) add({{source_ipv6_length, 1, event.inside_length}});
  if (shape == Template::nat44_session) add({{destination_ipv4, 4, event.remote.address.number()}});
}

// RFC 7011 section 3. Every message carries the templates of its records, which take 3% of a full
// one each, so a collector that has just started can read the very next message.
class Message {
 public:
  uint32_t records() const { return records_; }

  // False if there is no room for it.
  bool add(Template shape, std::span<const Field> fields) {
    const auto index = static_cast<size_t>(shape);
    const size_t template_length = described_[index] ? 0 : 8 + 4 * fields.size();
    const bool opens_set = records_ == 0 || shape != set_shape_;
    size_t length = template_length + (opens_set ? 4 : 0);
    for (const Field& field : fields) length += field.length;
    if (size_ + length > kMaxMessage) return false;

    if (template_length != 0) {
      append_words({kTemplateSetId, template_length, kFirstTemplateId + index, fields.size()});
      for (const Field& field : fields) {
        append_words({static_cast<size_t>(field.element), field.length});
      }
      described_.set(index);
    }
    if (opens_set) {
      set_start_ = size_;
      set_shape_ = shape;
      append_words({kFirstTemplateId + index, 0});
    }
    for (const Field& field : fields) size_ = put(size_, field.length, field.value);
    put(set_start_ + 2, 2, size_ - set_start_);
    ++records_;
    return true;
  }

  // `sequence` counts the records in all earlier messages.
  ConstBytes finish(uint32_t sequence, uint32_t domain) {
    const Header header{.length = Be16::of(size_),
                        .export_time = Be32::of(std::time(nullptr)),
                        .sequence = Be32::of(sequence),
                        .observation_domain = Be32::of(domain)};
    std::memcpy(bytes_.data(), &header, sizeof header);
    return {bytes_.data(), size_};
  }

 private:
  struct Header {
    Be16 version = Be16::of(10);
    Be16 length{};
    Be32 export_time{};
    Be32 sequence{};
    Be32 observation_domain{};
  };

  // Returns where the number ends.
  size_t put(size_t offset, size_t length, Uint128 number) {
    for (size_t i = length; i-- != 0; number >>= 8)
      bytes_[offset + i] = static_cast<uint8_t>(number);
    return offset + length;
  }

  void append_words(std::initializer_list<size_t> words) {
    for (const size_t word : words) size_ = put(size_, 2, word);
  }

  std::array<uint8_t, kMaxMessage> bytes_{};
  size_t size_ = sizeof(Header);
  uint32_t records_ = 0;
  std::bitset<kTemplates> described_;
  size_t set_start_ = 0;  // of the last data set
  Template set_shape_{};
};

class IpfixExporter final : public EventOutput {
 public:
  IpfixExporter(const Endpoint& collector, LossCounter& lost)
      : address_(collector), socket_(address_.open(SOCK_DGRAM)), lost_(lost) {}

  void add(const Event& event) override {
    if (event.kind == EventKind::rule_match) return;
    const Template shape = template_of(event);
    list_fields(event, shape, fields_);
    while (!message_.add(shape, fields_)) flush();
  }

  bool flush() override {
    if (was_refused()) lost_ += std::exchange(last_sent_, 0);
    const uint32_t count = message_.records();
    if (count == 0) return true;
    if (send_message(message_.finish(sequence_, node() == kNoNode ? 1 : node()))) {
      last_sent_ = count;
    } else {
      lost_ += count;
    }
    sequence_ += count;  // also after a loss, so the collector sees the gap
    message_ = {};
    return true;
  }

 private:
  bool send_message(ConstBytes bytes) {
    // Connect on first use, because there may be no route to the collector at boot.
    is_connected_ = is_connected_ || address_.connect(socket_);
    return is_connected_ && send(socket_.descriptor(), bytes.data(), bytes.size(), 0) >= 0;
  }

  // Whether an ICMP error has come back since the last look.
  bool was_refused() const {
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(socket_.descriptor(), SOL_SOCKET, SO_ERROR, &error, &size);
    return error != 0;
  }

  SocketAddress address_;
  File socket_;
  LossCounter& lost_;
  bool is_connected_ = false;
  Message message_;
  std::vector<Field> fields_;
  uint32_t last_sent_ = 0;
  uint32_t sequence_ = 0;
};

}  // namespace

std::unique_ptr<EventOutput> open_ipfix(const Endpoint& collector, LossCounter& lost) {
  return std::make_unique<IpfixExporter>(collector, lost);
}

}  // namespace cuckoowall
