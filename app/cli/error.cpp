#include "app/cli/error.h"

#include <cstdio>
#include <system_error>

namespace cuckoowall {

std::string error_text(int number) { return std::generic_category().message(number); }

void warn(std::string_view message) {
  print_message(std::string("cuckoowall: warning: ").append(message));
}

void print_message(std::string_view line) {
  const std::string text = std::string(line) + '\n';
  std::fwrite(text.data(), 1, text.size(), stderr);
}

}  // namespace cuckoowall
