// Any bytes give either a Config that prints and loads again, or errors that are safe to show.
// What follows "%%" in the input stands for every set file, so no real file is opened.

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

#include "config/fingerprint.h"
#include "config/load.h"
#include "config/pool_use.h"
#include "config/settings.h"
#include "config/text.h"
#include "tests/support/require.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace cuckoowall;
  const std::string_view input(reinterpret_cast<const char*>(data), size);
  const size_t split = std::min(input.find("%%"), size);
  const auto load = [&](std::string_view text) {
    return parse_config(text, "/fuzz/rules.ini", static_cast<Purpose>(size % 3), [&](const auto&) {
      return std::string(input.substr(std::min(split + 2, size)));
    });
  };

  const Loaded first = load(input.substr(0, split));
  require((first.config != nullptr) == first.errors.empty(), "there is a config or an error");
  require(std::ranges::all_of(first.errors, is_printable), "errors are printable");
  require(std::ranges::all_of(first.warnings, is_printable), "warnings are printable");
  if (!first.config) return 0;

  const std::string printed = print_config(*first.whole);
  const Loaded second = load(printed);
  require(second.config != nullptr, "the printed file loads");
  require(print_config(*second.whole) == printed, "the printed file means the same");
  require(settings_needing_restart(*first.config, *second.config).empty(), "it can be reloaded");
  require(port_conflict_of_reload(*first.config, *second.config).empty(), "no port moves");
  require(second.config->networks == first.config->networks, "it has the same inside networks");

  std::vector<KernelAddress> addresses;
  for (const InterfaceId id : first.config->in_order) {
    addresses.push_back(
        {id, {Ipv4::of(0x0a000002 + index_of(id) / 4), static_cast<uint8_t>(size % 33)}});
  }
  const Config live =
      with_kernel_addresses(*first.config, addresses, std::vector{Ipv4::of(0x0a000102)});
  const auto is_inside = [&](Ipv4 address) { return live.networks.contains(address); };
  require(!live.nat || std::ranges::none_of(live.nat->pool, is_inside),
          "no pool address is inside");
  require(fingerprints_of(live) == fingerprints_of(*first.config), "Linux changes no fingerprint");
  return 0;
}
