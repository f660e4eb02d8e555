#include "app/daemon/control/reload_memory.h"

#include <fmt/core.h>

#include <algorithm>

#include "app/support/error.h"
#include "app/support/units.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {
namespace {

// What the workers hold at the height of a reload: the tables for both configurations.
uint64_t bytes_at_peak(const Policy& running, const NatConfig& next) {
  auto both = std::make_shared<Config>(running.config());
  both->rules.clear();  // they take no memory on a worker, but time to compile
  std::vector<Ipv4>& pool = both->nat->pool;
  pool.insert(pool.end(), next.pool.begin(), next.pool.end());
  std::ranges::sort(pool, {}, [](Ipv4 address) { return address.number(); });
  pool.erase(std::unique(pool.begin(), pool.end()), pool.end());
  if (next.filtering == Filtering::address) both->nat->filtering = next.filtering;
  return Pipeline::bytes_needed(Policy(both, running.steering().workers(), running.traffic()));
}

}  // namespace

void require_room_to_reload(const Policy& running, const Policy& next, uint64_t available) {
  if (!next.config().nat) return;  // nothing else can grow without a restart
  const uint64_t extra =
      bytes_at_peak(running, *next.config().nat) - Pipeline::bytes_needed(running);
  if (extra <= available) return;
  throw Error::bad_input(
      fmt::format("the new [nat] pool and filtering need {} more memory, but only {} is available",
                  format_bytes(extra), format_bytes(available)));
}

}  // namespace cuckoowall
