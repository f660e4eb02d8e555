#include "config/restart.h"

#include <fmt/core.h>

#include "config/settings.h"

namespace cuckoowall {

std::vector<std::string> settings_needing_restart(const Config& running, const Config& next) {
  std::vector<std::string> changed;
  for (const Section& section : all_sections()) {
    if (section.kind == SectionKind::nat && !(running.nat && next.nat)) {
      if (running.nat || next.nat) changed.emplace_back("[nat]");
      continue;
    }
    const auto side =
        static_cast<size_t>(section.kind == SectionKind::outside ? Side::outside : Side::inside);
    for (const Setting& setting : section.settings) {
      if (setting.has(Setting::needs_restart) &&
          setting.print({running, side}) != setting.print({next, side})) {
        changed.push_back(fmt::format("[{}] {}", section.word, setting.key));
      }
    }
  }
  if (running.is_router() != next.is_router()) {
    changed.emplace_back(next.is_router() ? "[inside] and [outside] address (bridge to router)"
                                          : "[inside] and [outside] address (router to bridge)");
  }
  return changed;
}

}  // namespace cuckoowall
