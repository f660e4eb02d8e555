#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <string_view>

#include "app/support/file.h"

namespace cuckoowall {

// A file that holds `contents`, ready to be read.
inline File memory_file(std::string_view contents) {
  File file(memfd_create("test", 0));
  if (!file.write_all(contents) || lseek(file.descriptor(), 0, SEEK_SET) != 0) std::abort();
  return file;
}

}  // namespace cuckoowall
