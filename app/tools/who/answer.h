#pragma once

// Weighs the rule file and the logs. It names a subscriber only if they show that one, and no
// other, on the port at the time.

#include <optional>
#include <string>
#include <vector>

#include "app/tools/who/evidence.h"
#include "config/config.h"

namespace cuckoowall {

struct Candidate {
  enum class Standing : uint8_t {
    holds,     // the evidence puts it on the port at the time
    possible,  // it may have been there, for all that the logs show
    near,      // it was there at another time, or would be by other rules
  };

  Holder holder;
  Standing standing{};
  std::optional<Time> start;  // where they are known
  std::optional<Time> end;
};

struct Answer {
  std::optional<std::string> subscriber;
  std::vector<std::string> doubts;    // sentences; never empty without a subscriber
  std::vector<Candidate> candidates;  // by standing
};

Answer answer_from(const Evidence& evidence, const Config& config);

}  // namespace cuckoowall
