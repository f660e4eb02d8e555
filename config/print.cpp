#include "config/print.h"

#include <fmt/core.h>

#include <vector>

#include "config/line.h"
#include "config/settings.h"

namespace cuckoowall {
namespace {

struct Instance {
  size_t index = 0;
  std::string_view name;
};

// The TCP and UDP halves of a forward are neighbours with one name.
template <class Named>
std::vector<Instance> named_instances(const std::vector<Named>& items) {
  std::vector<Instance> instances;
  for (size_t i = 0; i < items.size(); ++i) {
    if (i == 0 || items[i].name != items[i - 1].name) instances.push_back({i, items[i].name});
  }
  return instances;
}

std::vector<Instance> instances_of(SectionKind kind, const Config& config) {
  switch (kind) {
    case SectionKind::outside: return {{static_cast<size_t>(Side::outside)}};
    case SectionKind::nat: return std::vector<Instance>(config.nat ? 1 : 0);
    case SectionKind::forward: return named_instances(config.forwards);
    case SectionKind::static_nat: return named_instances(config.statics);
    case SectionKind::set: return named_instances(config.sets);
    case SectionKind::rule: return named_instances(config.rules);
    default: return std::vector<Instance>(1);
  }
}

std::string print_setting(const Setting& setting, const SectionView& view) {
  std::string value = setting.print(view);
  if (setting.shape == Setting::Shape::text) value = quoted_if_needed(value);
  return fmt::format("{} = {}\n", setting.key, value.empty() ? setting.unset : value);
}

}  // namespace

std::string print_config(const Config& config) {
  SectionView::SetNames set_names;
  for (const NamedSet& set : config.sets) set_names.emplace(set.addresses.get(), set.name);

  std::string file;
  for (const Section& section : all_sections()) {
    for (const auto& [index, name] : instances_of(section.kind, config)) {
      if (!file.empty()) file += '\n';
      file += fmt::format("[{}{}{}]\n", section.word, name.empty() ? "" : " ", name);
      for (const Setting& setting : section.settings) {
        file += print_setting(setting, {config, index, &set_names});
      }
    }
  }
  return file;
}

}  // namespace cuckoowall
