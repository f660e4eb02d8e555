#include "app/tools/bench/workload.h"

#include <fmt/format.h>

#include <stdexcept>

#include "config/load.h"

namespace cuckoowall::bench {
namespace {

constexpr uint32_t kFirstHost = 0x0a010000;      // 10.1.0.0
constexpr uint32_t kFirstServer = 0x20000000;    // 32.0.0.0/3 holds the servers,
constexpr uint32_t kFirstStranger = 0x40000000;  // 64.0.0.0/4 the strangers,
constexpr uint32_t kFirstPartner = 0x50000000;   // and 80.0.0.0/4 those that inbound rules admit
constexpr uint32_t kFirstPublic = 0xc6120100;    // 198.18.1.0
constexpr uint32_t kFlowsPerHost = 64;
constexpr uint16_t kServerPorts = 2000;

std::string prefix_at(uint32_t number, unsigned length) {
  return to_string(Prefix{Prefix{Ipv4::of(number), static_cast<uint8_t>(length)}.first(),
                          static_cast<uint8_t>(length)});
}

std::string rule_text(const Workload& workload, size_t number) {
  const uint64_t bits = scatter(~number);
  const uint32_t server = kFirstServer + (bits >> 35);
  const uint32_t host = kFirstHost + (bits >> 8) % (workload.flows / kFlowsPerHost + 256);
  const unsigned port = 1 + scatter(bits) % kServerPorts;
  const unsigned length = 16 + bits % 17;
  std::string text = fmt::format("[rule r{}]\naction = allow\ndirection = {}\n", number,
                                 number % 5 == 4 ? "inbound" : "outbound");
  const char* protocol = (bits >> 7 & 1) != 0 ? "tcp" : "udp";
  switch (number % 5) {
    case 0: return text + fmt::format("destination = {}\n", prefix_at(server, length));
    case 1:
      return text + fmt::format("protocol = {}\ndestination = {}\ndestination_port = {}\n",
                                protocol, prefix_at(server, length), port);
    case 2:
      return text + fmt::format("protocol = {}\nsource = {}\ndestination_port = {}-{}\n", protocol,
                                prefix_at(host, 32), port, port + bits % 20);
    case 3:
      return text + fmt::format("source = {}\ndestination = {}\n", prefix_at(host, 24),
                                prefix_at(server, length));
    default:
      return text + fmt::format("protocol = {}\nsource = {}\ndestination_port = {}\n", protocol,
                                prefix_at(kFirstPartner + (bits >> 36), length), port);
  }
}

}  // namespace

std::shared_ptr<const Config> make_config(const Workload& workload) {
  const bool v4 = workload.family == Family::ipv4;
  // Hosts do not fall quite evenly on workers, so each worker needs room to spare.
  const uint64_t spare = workload.workers == 1 ? 0 : workload.flows / 8 + 4096 * workload.workers;
  const uint64_t limit = workload.flows + spare;
  // Enough addresses for at most nine in ten ports to be used.
  const uint64_t per_protocol = limit / (workload.protocols == Protocols::tcp_and_udp ? 2 : 1);
  auto addresses = static_cast<uint32_t>(v4 ? per_protocol / 58'000 + 1 : 1);
  // Or for at most four in five of their 252 blocks.
  if (workload.ports != HostPorts::unlimited) addresses = limit / kFlowsPerHost / 200 + 1;
  if (workload.has_peer) addresses *= 2;
  std::string text = fmt::format(
      "[system]\nmax_flows = {}\nmax_flows_v6 = {}\n"
      "[inside]\naddress = 10.0.0.1/24, fd00::1/64\ngateway = 10.0.0.2, fd00::2\n"
      "networks = 10.0.0.0/8, fd00::/8\n"
      "[outside]\naddress = 198.18.0.1/24, 2001:db8::1/64\ngateway = 198.18.0.2, 2001:db8::2\n"
      "[nat]\npool = {}-{}\n",
      v4 ? limit : workload.workers, v4 ? workload.workers : limit,
      to_string(Address(Ipv4::of(kFirstPublic))),
      to_string(Address(Ipv4::of(kFirstPublic + addresses - 1))));
  if (workload.ports != HostPorts::unlimited) text += "max_ports_per_host = 1024\n";
  if (workload.ports == HostPorts::in_blocks) text += "port_block = 256\n";
  if (workload.has_peer)
    text +=
        "[sync]\nnode = 1\nlisten = 198.19.0.1:4740\npeers = 198.19.0.2:4740\nkey_file = none\n";
  if (workload.nat64) text += "[nat64]\nprefix = 64:ff9b::/96\n";
  text += fmt::format("[timeouts]\nudp = {0}s\ntcp_opening = {0}s\ntcp_closing = {0}s\n",
                      workload.timeout.count());
  if (workload.service != Service::none) {
    text +=
        fmt::format("[forward web]\nprotocol = tcp\nexternal = {}\ninternal = {}\nsyn_proxy = {}\n",
                    to_string(kServiceOutside), to_string(kServiceInside),
                    workload.service == Service::proxied ? "yes" : "no");
  }
  if (workload.routes != 0)
    text += "[route bogons]\ndestination = 192.0.2.0/24\ngateway = blackhole\n";
  for (size_t number = 0; number < workload.rules; ++number) text += rule_text(workload, number);
  const Loaded loaded = parse_config(text, "bench.ini", Purpose::replay);
  if (!loaded.config) throw std::logic_error(loaded.errors.front());
  return loaded.config;
}

std::shared_ptr<const Routes> make_routes(const Workload& workload, const Config& config) {
  // Of twenty prefixes, twelve are /24.
  constexpr std::array<uint8_t, 20> kLengths{16, 19, 20, 21, 22, 22, 23, 23, 24, 24,
                                             24, 24, 24, 24, 24, 24, 24, 24, 24, 24};
  constexpr uint32_t kFirstGateway = 0xc6120002;  // 198.18.0.2
  RouteTable table;
  table.configure(config, Traffic::live);
  for (uint64_t number = 0, wanted = table.size() + workload.routes; table.size() < wanted;
       ++number) {
    const uint64_t bits = scatter(number + (uint64_t{1} << 40));
    const Path path{.interface = kOutside, .gateway = Ipv4::of(kFirstGateway + bits % 8)};
    table.learn({Ipv4::of(kFirstServer + (bits >> 35)), kLengths[(bits >> 3) % kLengths.size()]},
                {&path, 1});
  }
  return table.snapshot();
}

FlowEnds flow_ends(const Workload& workload, uint32_t number) {
  const uint64_t bits = scatter(number + 1);
  const uint32_t host = kFirstHost + number / kFlowsPerHost % 0xfe0000;
  const uint32_t server = kFirstServer + (bits >> 35);
  // Within Linux's ephemeral ports, and each of a host's flows in a stretch of its own.
  const auto port =
      static_cast<uint16_t>(32'768 + number % kFlowsPerHost * 441 + (bits >> 12) % 441);
  const auto service = static_cast<uint16_t>(1 + (bits >> 1) % kServerPorts);
  const bool tcp = workload.protocols == Protocols::tcp ||
                   (workload.protocols == Protocols::tcp_and_udp && number % 2 == 0);
  const Protocol protocol = tcp ? Protocol::tcp : Protocol::udp;
  if (workload.nat64) {
    return {protocol,
            {Ipv6{Be64::of(0xfd00'0001'0000'0000 | host), Be64::of(scatter(host))}, port},
            {Ipv4::of(server), service}};
  }
  if (workload.family == Family::ipv4) {
    return {protocol, {Ipv4::of(host), port}, {Ipv4::of(server), service}};
  }
  return {protocol,
          {Ipv6{Be64::of(0xfd00'0001'0000'0000), Be64::of(scatter(host))}, port},
          {Ipv6{Be64::of(0x2001'0db8'0000'0000 | server), Be64::of(bits)}, service}};
}

Endpoint stranger(uint64_t random) {
  return {Ipv4::of(kFirstStranger + (random >> 36)), static_cast<uint16_t>(random | 1)};
}

}  // namespace cuckoowall::bench
