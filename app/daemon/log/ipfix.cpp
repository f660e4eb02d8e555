#include "app/daemon/log/outputs.h"

#include <ctime>

#include "app/support/socket.h"

namespace cuckoowall {
namespace {

constexpr uint16_t kTemplateSetId = 2;
constexpr uint16_t kTemplateId = 256;
constexpr uint8_t kNat44BibCreate = 8;
constexpr uint8_t kNat44BibDelete = 9;

struct BibRecord {
  Be64 time_ms;
  uint8_t nat_event;
  Protocol protocol;
  Ipv4 inside;
  Be16 inside_port;
  Ipv4 external;
  Be16 external_port;
};

struct FieldSpecifier {
  constexpr FieldSpecifier(uint16_t number, uint16_t bytes)
      : element(Be16::of(number)), length(Be16::of(bytes)) {}

  Be16 element;
  Be16 length;
};

constexpr std::array<FieldSpecifier, 7> kBibFields{{
    {323, 8},  // observationTimeMilliseconds
    {230, 1},  // natEvent
    {4, 1},    // protocolIdentifier
    {8, 4},    // sourceIPv4Address
    {7, 2},    // sourceTransportPort
    {225, 4},  // postNATSourceIPv4Address
    {227, 2},  // postNAPTSourceTransportPort
}};

struct TemplateSet {
  Be16 set_id = Be16::of(kTemplateSetId);
  Be16 length = Be16::of(sizeof(TemplateSet));
  Be16 template_id = Be16::of(kTemplateId);
  Be16 field_count = Be16::of(kBibFields.size());
  std::array<FieldSpecifier, kBibFields.size()> fields = kBibFields;
};

// RFC 7011 section 3. Every message carries the template, which takes 3% of a full one, so a
// collector that has just started can read the very next message.
struct IpfixMessage {
  Be16 version = Be16::of(10);
  Be16 length{};
  Be32 export_time{};
  Be32 sequence{};  // the records in all earlier messages
  Be32 observation_domain = Be32::of(1);
  TemplateSet templates;
  Be16 data_set_id = Be16::of(kTemplateId);
  Be16 data_set_length{};
  std::array<BibRecord, 53> records{};
};

static_assert(sizeof(BibRecord) == 22);
static_assert(sizeof(IpfixMessage) <= 1280 - 40 - 8, "it must fit IPv6's least MTU");

class IpfixExporter final : public EventOutput {
 public:
  IpfixExporter(const Endpoint& collector, LossCounter& lost)
      : address_(collector), socket_(address_.open(SOCK_DGRAM)), lost_(lost) {}

  void add(const Event& event) override {
    if (event.kind == EventKind::rule_match) return;
    message_.records[count_++] = {
        Be64::of(event.time.time_since_epoch().count()),
        event.kind == EventKind::mapping_start ? kNat44BibCreate : kNat44BibDelete,
        event.protocol,
        event.inside.address.v4(),
        Be16::of(event.inside.port),
        event.external.address.v4(),
        Be16::of(event.external.port)};
    if (count_ == message_.records.size()) flush();
  }

  bool flush() override {
    if (was_refused()) lost_ += std::exchange(last_sent_, 0);
    if (count_ == 0) return true;
    if (send_message()) {
      last_sent_ = count_;
    } else {
      lost_ += count_;
    }
    sequence_ += std::exchange(count_, 0);  // also after a loss, so the collector sees the gap
    return true;
  }

 private:
  bool send_message() {
    const size_t record_bytes = count_ * sizeof(BibRecord);
    const size_t length = offsetof(IpfixMessage, records) + record_bytes;
    message_.length = Be16::of(length);
    message_.export_time = Be32::of(std::time(nullptr));
    message_.sequence = Be32::of(sequence_);
    message_.data_set_length = Be16::of(4 + record_bytes);
    // Connect on first use, because there may be no route to the collector at boot.
    is_connected_ = is_connected_ || address_.connect(socket_);
    return is_connected_ && send(socket_.descriptor(), &message_, length, 0) >= 0;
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
  IpfixMessage message_;
  uint32_t count_ = 0;
  uint32_t last_sent_ = 0;
  uint32_t sequence_ = 0;
};

}  // namespace

std::unique_ptr<EventOutput> open_ipfix(const Endpoint& collector, LossCounter& lost) {
  return std::make_unique<IpfixExporter>(collector, lost);
}

}  // namespace cuckoowall
