#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace cuckoowall {

struct EalNeeds {
  std::vector<std::string> devices;  // the arguments that open them
  bool has_pci = false;
  uint64_t bytes = 0;  // of packet buffers and queues
  uint64_t free_hugepage_bytes = 0;
  std::string lcores;  // the argument for the main lcore
};

// Whether the user's own arguments tell EAL which CPUs to use.
bool names_lcores(const std::vector<std::string>& users);

// What the rule file implies, then the user's own. Whatever the user has decided is left to them.
// Throws an Error if a PCI device would have to do without huge pages.
std::vector<std::string> eal_arguments(const EalNeeds& needs,
                                       const std::vector<std::string>& users);

}  // namespace cuckoowall
