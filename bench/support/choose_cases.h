#pragma once

#include <fmt/format.h>

#include <algorithm>
#include <optional>
#include <sstream>
#include <string>
#include <vector>

#include "app/support/error.h"

namespace cuckoowall::bench {

/// The cases that `--cases A,B` names, in its order, or all of them if it was not given. Throws an
/// Error for a name that none has.
template <class Case>
std::vector<Case> choose_cases(std::vector<Case> all, const std::optional<std::string>& names) {
  if (!names) return all;
  std::vector<Case> chosen;
  std::istringstream list(*names + ',');
  for (std::string word; std::getline(list, word, ',');) {
    const auto found = std::ranges::find(all, word, &Case::name);
    if (found == all.end())
      throw Error::bad_input(fmt::format("there is no case '{}'; --help lists them", word));
    chosen.push_back(*found);
  }
  return chosen;
}

}  // namespace cuckoowall::bench
