#include "tests/support/box.h"

#include <stdexcept>

#include "config/load.h"

namespace cuckoowall::test {

std::shared_ptr<const Policy> compile(const std::string& rules, BoxOptions options) {
  const Loaded loaded = parse_config(rules, "test.ini", Purpose::replay);
  if (!loaded.config) throw std::invalid_argument(loaded.errors.front());
  return std::make_shared<Policy>(loaded.config, options.workers, options.traffic);
}

Box::Box(const std::string& rules, BoxOptions options)
    : options_(options),
      cluster_(compile(rules, options), {.seed = 1, .events = this, .batching = options.batching}) {
  wait({});
}

std::vector<const Result*> Box::burst(const std::vector<Arrival>& arrivals) {
  std::vector<const Result*> results;
  std::vector<Packet> packets;
  for (const auto& [side, frame] : arrivals) {
    Result& result = results_.emplace_back(Result{.frame = frame});
    results.push_back(&result);
    packets.push_back({.data = result.frame.bytes().data(),
                       .handle = &result,
                       .length = static_cast<uint32_t>(frame.bytes().size()),
                       .wire_length = frame.wire_length(),
                       .ingress = port_on(side)});
  }
  cluster_.process(packets, now_, *this);
  return results;
}

void Box::wait(std::chrono::milliseconds time) {
  now_ += time;
  cluster_.process({}, now_, *this);
}

std::vector<FlowInfo> Box::flows() {
  std::vector<FlowInfo> all;
  const auto keep = [&](const FlowInfo& flow) {
    all.push_back(flow);
    return Pipeline::Visited::keep;
  };
  for (Pipeline& worker : cluster_.workers()) {
    for (const auto scan = Pipeline::start_scan(); worker.scan(*scan, 1024, keep);) continue;
  }
  return all;
}

void Box::decided(const Packet& packet) {
  Result& result = *static_cast<Result*>(packet.handle);
  if (result.verdict != Verdict::held) throw std::logic_error("a frame got two verdicts");
  result.verdict = packet.verdict;
  result.reason = packet.reason;
  result.rule = cluster_.policy().rule_name(packet.rule);
  result.egress = side_of(packet.egress);
}

void Box::replied(const Reply& reply) {
  (reply.cause != nullptr ? static_cast<Result*>(reply.cause)->replies : repeats_)
      .emplace_back(std::vector(reply.bytes().begin(), reply.bytes().end()));
}

}  // namespace cuckoowall::test
