#include "bench/wire/traffic.h"

#include <fmt/format.h>

#include <algorithm>

namespace cuckoowall::bench {
namespace {

constexpr uint32_t kHosts = 1 << 14;
constexpr uint32_t kFirstHost = 0xc6124000;        // 198.18.64.0
constexpr uint32_t kFirstServer = 0xc6130000;      // 198.19.0.0/17
constexpr uint32_t kFirstStranger = 0xc6138000;    // 198.19.128.0/17
constexpr uint32_t kFirstPublic = 0xcb007100;      // 203.0.113.0
constexpr Ipv4 kWebServer = Ipv4::of(0xc612ff01);  // 198.18.255.1, which a forward publishes
constexpr uint16_t kHttps = 443;
constexpr uint16_t kDns = 53;

constexpr uint16_t kData = 6;  // bytes, which is what a TCP segment in the shortest frame holds

constexpr Step kUp{Direction::outbound, tcp_flag::kAck, kData};
constexpr Step kDown{Direction::inbound, tcp_flag::kAck, kData};
constexpr std::array kExchange{kUp, kDown, kUp, kDown, kDown, kUp, kDown, kDown, kDown, kUp};
constexpr std::array kDownload{
    kConnection[0], kConnection[1], kConnection[2], kUp,           kDown, kDown, kUp, kDown,
    kDown,          kConnection[3], kConnection[4], kConnection[5]};

constexpr Dialogue kQuery{Protocol::udp, kDns, std::span(kExchange).first(2)};
constexpr Dialogue kWebPage{Protocol::tcp, kHttps, kDownload};
constexpr std::array kIspFlows{kQuery, kWebPage, kQuery, kWebPage,
                               Dialogue{Protocol::udp, kHttps, kExchange}};
constexpr std::array kLoneDatagrams{Dialogue{Protocol::udp, kHttps, std::span(kExchange).first(1)}};
constexpr std::array kConnections{Dialogue{Protocol::tcp, kHttps, kConnection}};
constexpr std::array kOpenings{Dialogue{Protocol::tcp, kHttps, std::span(kConnection).first(3)},
                               Dialogue{Protocol::udp, kHttps, std::span(kExchange).first(2)}};

// A full table then uses about two thirds of the ports.
uint32_t pool_size_for(const Recipe& recipe) { return (recipe.max_flows - 1) / 40'960 + 1; }

// A small table gets fewer. A flood leaves only a part of it to flows that await their last ACK.
uint64_t short_flows_at_once(const Recipe& recipe) {
  return std::min<uint64_t>(4096, recipe.max_flows / (recipe.flood_share != 0 ? 64 : 8));
}

// Uses the upper half of `random`.
uint32_t pick_below(uint32_t bound, uint64_t random) { return (random >> 32) * bound >> 32; }

uint16_t sequence_length(Step step) {
  return step.data + ((step.flags & (tcp_flag::kSyn | tcp_flag::kFin)) != 0);
}

// The two directions keep no order between them, so a flow acknowledges only what has arrived.
void take_step(WireFlow& flow, Step step, WirePacket& packet) {
  const Direction back = reverse(step.direction);
  packet.ends = flow.ends;
  packet.step = step;
  packet.sequence = flow.next_sequence[step.direction];
  packet.acknowledgement =
      (step.flags & tcp_flag::kAck) != 0 ? flow.next_sequence[back] - flow.under_way[back] : 0;
  packet.flow = &flow;
  flow.next_sequence[step.direction] += sequence_length(step);
  flow.under_way[step.direction] += sequence_length(step);
}

}  // namespace

std::vector<Recipe> recipes_for(uint64_t flows) {
  constexpr uint32_t kFew = 1024;
  const auto many = static_cast<uint32_t>(flows);
  const uint64_t room = flows + flows / 4;
  const uint64_t packets = 3 * flows;
  const uint64_t segments = flows * kConnection.size();
  return {
      {"established-1K", kFew + kFew / 4, packets, kFew, kFew, 100},
      {"established", room, packets, many, many, 100},
      {.name = "new-udp", .max_flows = room, .packets = flows, .dialogues = kLoneDatagrams},
      {.name = "connections", .max_flows = room, .packets = segments, .dialogues = kConnections},
      {"isp-mix", room, packets, many / 2, many / 16, 60, 2, 0, kIspFlows},
      {"isp-mix-flood", room, packets, many / 2, many / 16, 30, 1, 50, kIspFlows}};
}

// It has only keys that release 0.1.0 knows too.
std::string rule_file_for(const Recipe& recipe, const PerSide<std::string>& devices, uint32_t cpu) {
  const auto text = [](Ipv4 address) { return to_string(Address(address)); };
  std::string rules = fmt::format(
      "[system]\ncores = {}\nidle_backoff = no\nmax_flows = {}\nmax_flows_v6 = 1K\n"
      "control_socket = control.sock\n"
      "[nat]\npool = {}-{}\n"
      "[forward web]\nprotocol = tcp\nexternal = {}:{}\ninternal = {}:{}\n",
      cpu, recipe.max_flows, text(Ipv4::of(kFirstPublic)),
      text(Ipv4::of(kFirstPublic + pool_size_for(recipe) - 1)), text(kBoxAddresses[Side::outside]),
      kHttps, text(kWebServer), kHttps);
  for (const Side side : kSides) {
    rules += fmt::format("[{}]\ndevice = {}\naddress = {}/24\ngateway = {}\n", name(side),
                         devices[side], text(kBoxAddresses[side]), text(kGatewayAddresses[side]));
    if (side == Side::inside) rules += "networks = 198.18.0.0/16\n";
  }
  return rules;
}

WireTraffic::WireTraffic(const Recipe& recipe)
    : recipe_(recipe),
      pool_size_(pool_size_for(recipe)),
      long_flows_to_open_(recipe.long_flows),
      memory_(recipe.long_flows * sizeof(WireFlow), -1, cuckoopp::Paging::eager),
      long_flows_(static_cast<WireFlow*>(memory_.data()), recipe.long_flows),
      short_flows_(short_flows_at_once(recipe)) {
  make_all_ready();
}

uint64_t WireTraffic::opening_packets() const {
  uint64_t packets = 0;
  for (size_t number = 0; number < long_flows_.size(); ++number)
    packets += kOpenings[number % kOpenings.size()].steps.size();
  return packets;
}

bool WireTraffic::is_in_pool(Ipv4 address) const {
  return address.number() - kFirstPublic < pool_size_;
}

bool WireTraffic::next(WirePacket& packet) {
  const uint64_t random = scatter(++draws_);
  if (long_flows_to_open_ != 0) return next_of_short_flow(packet, random);
  const unsigned percentile = (random & 0xffff) * 100 >> 16;
  const unsigned long_or_flood = recipe_.long_share + recipe_.flood_share;
  if (percentile < recipe_.long_share) {
    next_of_long_flow(packet, random);
  } else if (percentile < long_or_flood) {
    next_of_stranger(packet, WirePacket::Kind::flood, random);
  } else if (percentile < long_or_flood + recipe_.unsolicited_share) {
    next_of_stranger(packet, WirePacket::Kind::unsolicited, random);
  } else {
    return next_of_short_flow(packet, random);
  }
  return true;
}

// A long flow is opened as a short one, and moves to its own place when it is established.
bool WireTraffic::next_of_short_flow(WirePacket& packet, uint64_t random) {
  if (ready_.empty()) return false;
  std::swap(ready_[pick_below(ready_.size(), random)], ready_.back());
  ShortFlow& flow = *ready_.back();
  ready_.pop_back();
  if (flow.steps.empty()) {
    if (long_flows_to_open_ != 0 && flows_opened_ == long_flows_.size()) return false;
    const std::span<const Dialogue> dialogues =
        long_flows_to_open_ != 0 ? kOpenings : recipe_.dialogues;
    open(flow, dialogues[flows_opened_ % dialogues.size()]);
  }
  packet.kind = WirePacket::Kind::of_short_flow;
  take_step(flow, flow.steps.front(), packet);
  flow.steps = flow.steps.subspan(1);
  return true;
}

void WireTraffic::next_of_long_flow(WirePacket& packet, uint64_t random) {
  const uint32_t later = pick_below(recipe_.busy_flows, random);
  __builtin_prefetch(&long_flows_[later], 1);
  WireFlow& flow = long_flows_[std::exchange(upcoming_[++turn_ % upcoming_.size()], later)];
  packet.kind = WirePacket::Kind::of_long_flow;
  take_step(flow, {kDirections[random >> 16 & 1], tcp_flag::kAck, kData}, packet);
}

// A SYN for the web server, or for any port of the pool.
void WireTraffic::next_of_stranger(WirePacket& packet, WirePacket::Kind kind,
                                   uint64_t random) const {
  // An odd factor gives each of 2^30 draws an endpoint of its own.
  const auto source = static_cast<uint32_t>(draws_ * 0x9e3779b1);
  packet = {.ends = {.host = {{kWebServer, kBoxAddresses[Side::outside]}},
                     .remote = Ipv4::of(kFirstStranger + (source & 0x7fff)),
                     .host_port = {{Be16::of(kHttps), Be16::of(kHttps)}},
                     .remote_port = Be16::of(source >> 15 | 0x8000),
                     .protocol = Protocol::tcp},
            .kind = kind,
            .step = {Direction::inbound, tcp_flag::kSyn},
            .sequence = static_cast<uint32_t>(random)};
  if (kind == WirePacket::Kind::flood) return;
  packet.ends.host[Side::outside] = Ipv4::of(kFirstPublic + pick_below(pool_size_, random));
  packet.ends.host_port[Side::outside] = Be16::of(random >> 16 | 1024);
}

// Odd factors scatter the flows over the hosts, and give each of a host's flows a port of its own.
void WireTraffic::open(ShortFlow& flow, const Dialogue& dialogue) {
  const uint32_t number = flows_opened_++;
  const uint64_t bits = scatter(~uint64_t{number});
  const uint32_t host = number * 0x9e3779b1 % kHosts;
  const uint16_t port = (number / kHosts * 0x3779 + scatter(host)) | 0x8000;
  flow.ends = {.host = {{Ipv4::of(kFirstHost + host)}},
               .remote = Ipv4::of(kFirstServer + (bits >> 49)),
               .host_port = {{Be16::of(port)}},
               .remote_port = Be16::of(dialogue.server_port),
               .protocol = dialogue.protocol};
  flow.next_sequence = {{static_cast<uint32_t>(bits), static_cast<uint32_t>(bits >> 16)}};
  flow.number = number;
  flow.steps = dialogue.steps;
}

void WireTraffic::arrived(const WirePacket& packet) {
  if (packet.flow == nullptr) return;
  packet.flow->under_way[packet.step.direction] -= sequence_length(packet.step);
  if (packet.kind == WirePacket::Kind::of_long_flow) return;
  auto& flow = static_cast<ShortFlow&>(*packet.flow);
  flow.ends = packet.ends;
  ready_.push_back(&flow);
  if (long_flows_to_open_ == 0 || !flow.steps.empty()) return;
  long_flows_[flow.number] = static_cast<const WireFlow&>(flow);
  if (--long_flows_to_open_ == 0) make_all_ready();
}

void WireTraffic::make_all_ready() {
  ready_.clear();
  for (ShortFlow& flow : short_flows_) ready_.push_back(&flow);
}

}  // namespace cuckoowall::bench
