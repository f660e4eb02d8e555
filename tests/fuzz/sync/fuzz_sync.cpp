// The input is what a peer that has the key sends after the greeting. It goes to the decoder,
// and then to a whole box that has flows of its own.

#include <algorithm>
#include <cstdlib>
#include <map>

#include "app/daemon/sync/messages.h"
#include "tests/sync/boxes.h"

namespace cuckoowall::sync_format {
namespace {

void require(bool holds) {
  if (!holds) std::abort();
}

// A message that is accepted must be just what the encoder makes of it, but for what a reader may
// pass over: a whole message, or the end of a flow's record.
void require_as_written(ConstBytes bytes, const Message& message) {
  constexpr size_t kHeaderSize = 3;
  if (std::holds_alternative<Ignorable>(message)) return require(bytes[0] >= 0x80);
  std::vector<uint8_t> again;
  encode(again, message);
  require(again[0] == bytes[0] && again.size() <= bytes.size() &&
          std::equal(again.begin() + kHeaderSize, again.end(), bytes.begin() + kHeaderSize));
  require(again.size() == bytes.size() ||
          (std::holds_alternative<FlowUpdate>(message) && bytes[again.size()] >= 0x80));
}

void check_decoder(ConstBytes stream) {
  for (Message message;;) {
    const ConstBytes before = stream;
    if (decode(stream, message) != Decoded::whole) return require(stream.size() == before.size());
    require_as_written(before.first(before.size() - stream.size()), message);
  }
}

constexpr Node kPeer = 1;
constexpr uint16_t kForbiddenPort = 123;

std::string rules() {
  using namespace test;
  return gateway_rules("203.0.113.8") + kPcp + kPortless + kHelpers + kNat64 +
         "[pool blocks]\naddresses = 203.0.113.9\nhosts = 10.0.1.0/24\nport_block = 256\n"
         "[rule ntp]\ndirection = outbound\nprotocol = udp\naction = drop\ndestination_port = " +
         std::to_string(kForbiddenPort) + "\n";
}

// Whatever the box has been told, a peer must be able to read what it says.
void let_work(test::SyncedBox& box) {
  Replicator& replicator = box.replicator();
  while (replicator.poll(box.now()) || box.run_workers()) continue;
  ConstBytes said = replicator.unsent(kPeer);
  const size_t size = said.size();
  for (Message message; !said.empty();) require(decode(said, message) == Decoded::whole);
  replicator.mark_sent(kPeer, size);
}

// No flow breaks the rules, and no public port has two owners.
void check_flows(const std::vector<FlowInfo>& flows) {
  std::map<std::pair<Endpoint, Protocol>, Endpoint> owners;
  for (const FlowInfo& flow : flows) {
    const Tuple& tuple = flow.tuple;
    const bool is_udp = tuple.protocol == Protocol::udp;
    require(!is_udp || tuple.is_pinhole() || flow.direction == Direction::inbound ||
            tuple.realm != Realm::transit || tuple.remote.port != kForbiddenPort);
    if (!flow.mapped || (!is_udp && tuple.protocol != Protocol::tcp)) continue;
    require(owners.try_emplace({flow.external, tuple.protocol}, tuple.inside).first->second ==
            tuple.inside);
  }
}

void check_box(ConstBytes stream) {
  using namespace std::chrono_literals;
  test::Boxes boxes(2, rules());
  test::SyncedBox& box = boxes[2];
  const auto send_packets = [&] {
    for (const char* inside : {"10.0.0.2:5000", "10.0.0.9:6000", "10.0.1.2:5000"})
      box.outbound(test::udp(inside, "198.51.100.1:53"));
  };
  box.outbound(test::udp("10.0.0.9:6000", "198.51.100.1:53"));
  box.replicator().connect(kPeer, UINT64_MAX, box.now());
  while (const size_t taken = box.replicator().receive(kPeer, stream, box.now())) {
    stream = stream.subspan(taken);
    let_work(box);
  }
  check_flows(box.flows());
  send_packets();
  box.wait(2s);
  let_work(box);

  // The peer restarts, so the box takes charge of what it was told, and sends it all back.
  std::vector<uint8_t> welcome;
  encode(welcome, Welcome{});
  box.replicator().connect(kPeer, UINT64_MAX - 1, box.now());
  box.replicator().receive(kPeer, welcome, box.now());
  let_work(box);
  check_flows(box.flows());
  test::kill_all_flows(box);
  require(box.flows().empty() && box.usage().mappings == 0 && box.usage().peer_flows == 0);
}

}  // namespace
}  // namespace cuckoowall::sync_format

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  cuckoowall::sync_format::check_decoder({data, size});
  cuckoowall::sync_format::check_box({data, size});
  return 0;
}
