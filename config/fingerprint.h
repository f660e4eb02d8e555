#pragma once

// What boxes that share flows must have in common, in a form that they can compare.

#include <string>
#include <vector>

#include "config/config.h"

namespace cuckoowall {

struct Fingerprint {
  std::string subject;  // as a message names it: "the rules", "[pool north]"
  NodeSet nodes;        // the boxes that should have it
  uint64_t digest = 0;  // the same on every CPU and in every release

  bool operator==(const Fingerprint&) const = default;
};

// It leaves out what is each box's own, such as devices, addresses, routes, workers and logs.
std::vector<Fingerprint> fingerprints_of(const Config& config);

// The subjects that both boxes should have, and that one of them lacks or has otherwise.
std::vector<std::string> differences(const std::vector<Fingerprint>& own,
                                     const std::vector<Fingerprint>& peers, NodeSet both);

}  // namespace cuckoowall
