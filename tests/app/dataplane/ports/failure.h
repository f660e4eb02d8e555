#pragma once

#include <string>

#include "app/support/error.h"

namespace cuckoowall {

// The message of the Error that `action` throws, or nothing.
template <class Action>
std::string failure_of(Action action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return {};
}

}  // namespace cuckoowall
