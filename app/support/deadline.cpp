#include "app/support/deadline.h"

#include <poll.h>

#include <algorithm>
#include <climits>

namespace cuckoowall {

bool poll_until(const File& file, int events, Deadline deadline) {
  pollfd wanted{.fd = file.descriptor(), .events = static_cast<short>(events)};
  do {  // a signal may cut the wait short
    const auto left =
        std::chrono::ceil<std::chrono::milliseconds>(deadline - Deadline::clock::now());
    if (poll(&wanted, 1, std::clamp<int64_t>(left.count(), 0, INT_MAX)) > 0) return true;
  } while (!has_passed(deadline));
  return false;
}

}  // namespace cuckoowall
