#include "app/dataplane/eal_arguments.h"

#include <fmt/core.h>

#include <algorithm>
#include <initializer_list>
#include <string_view>

#include "app/support/error.h"
#include "app/support/units.h"

namespace cuckoowall {
namespace {

using Words = std::vector<std::string>;

// A value may be joined to its option, as in -m512 and --lcores=0.
bool mentions(const Words& words, std::initializer_list<std::string_view> options) {
  return std::ranges::any_of(words, [&](std::string_view word) {
    const auto option = word.starts_with("--") ? word.substr(0, word.find('=')) : word.substr(0, 2);
    return std::ranges::count(options, option) != 0;
  });
}

Words memory_arguments(const EalNeeds& needs, const Words& users) {
  const uint64_t megabytes = (needs.bytes >> 20) + 1;
  const bool declines_huge = mentions(users, {"--no-huge"});
  // These may name pages of another size than the default, which is the only one counted.
  const bool arranges_huge = mentions(users, {"--huge-dir", "--socket-mem", "--in-memory"});
  if (!declines_huge && (arranges_huge || needs.free_hugepage_bytes >= needs.bytes)) {
    // With no files, instances cannot collide and a crash leaves no pages taken.
    const bool wants_files =
        mentions(users, {"--huge-dir", "--huge-unlink", "--file-prefix", "--legacy-mem"});
    return wants_files ? Words{} : Words{"--in-memory"};
  }
  if (needs.has_pci && !declines_huge) {
    throw Error::failed(fmt::format(
        "a PCI device needs {} of huge pages, and {} are free; reserve them with "
        "'dpdk-hugepages.py --pagesize 2M --setup {}G'",
        format_bytes(needs.bytes), format_bytes(needs.free_hugepage_bytes), megabytes / 1024 + 1));
  }
  Words arguments{"--no-huge", "--no-shconf"};
  if (!mentions(users, {"-m"})) arguments.push_back(fmt::format("-m{}", megabytes));
  return arguments;
}

}  // namespace

bool names_lcores(const Words& users) { return mentions(users, {"-c", "-l", "--lcores"}); }

Words eal_arguments(const EalNeeds& needs, const Words& users) {
  Words arguments = memory_arguments(needs, users);
  if (!names_lcores(users)) arguments.push_back(needs.lcores);
  if (!mentions(users, {"--telemetry"})) arguments.emplace_back("--no-telemetry");
  if (!needs.has_pci && !mentions(users, {"-a", "--allow", "-b", "--block"})) {
    arguments.emplace_back("--no-pci");
  }
  arguments.insert(arguments.end(), needs.devices.begin(), needs.devices.end());
  arguments.insert(arguments.end(), users.begin(), users.end());
  return arguments;
}

}  // namespace cuckoowall
