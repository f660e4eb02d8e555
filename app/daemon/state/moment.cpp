#include "app/daemon/state/moment.h"

#include <systemd/sd-id128.h>

#include <algorithm>
#include <ctime>

namespace cuckoowall {

Moment Moment::now() {
  using namespace std::chrono;
  Moment moment{.wall = floor<milliseconds>(system_clock::now())};
  if (sd_id128_t id{}; sd_id128_get_boot(&id) >= 0) {
    std::ranges::copy(id.bytes, moment.boot_id.begin());
  }
  timespec up{};
  clock_gettime(CLOCK_BOOTTIME, &up);
  moment.uptime = seconds(up.tv_sec) + floor<milliseconds>(nanoseconds(up.tv_nsec));
  return moment;
}

std::chrono::milliseconds time_between(const Moment& earlier, const Moment& later) {
  const bool same_boot = earlier.boot_id == later.boot_id && later.boot_id != Moment{}.boot_id;
  if (same_boot && earlier.uptime <= later.uptime) return later.uptime - earlier.uptime;
  if (earlier.wall <= later.wall) return later.wall - earlier.wall;
  // The wall clock went back across a reboot. At least the time since that reboot has passed.
  return later.uptime;
}

}  // namespace cuckoowall
