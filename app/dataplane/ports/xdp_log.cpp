#include "app/dataplane/ports/xdp_log.h"

#include <dlfcn.h>
#include <rte_log.h>

#include <cstdarg>
#include <utility>

namespace cuckoowall {
namespace {

int log_xdp_message(int level, const char* format, va_list arguments) {
  constexpr int kWarning = 0, kDebug = 2;  // in both libraries
  if (level >= kDebug) return 0;
  return rte_vlog(level == kWarning ? RTE_LOG_WARNING : RTE_LOG_INFO, RTE_LOGTYPE_USER1, format,
                  arguments);
}

}  // namespace

// They are the driver's dependencies, not this program's, so they are looked up and not linked.
void divert_xdp_logs() {
  using Printer = decltype(&log_xdp_message);
  for (const auto& [file, setter] : {std::pair("libbpf.so.1", "libbpf_set_print"),
                                     std::pair("libxdp.so.1", "libxdp_set_print")}) {
    void* const library = dlopen(file, RTLD_LAZY | RTLD_NOLOAD);
    if (library == nullptr) continue;
    if (void* const set = dlsym(library, setter))
      reinterpret_cast<Printer (*)(Printer)>(set)(log_xdp_message);
    dlclose(library);
  }
}

}  // namespace cuckoowall
