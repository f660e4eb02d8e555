find_package(nlohmann_json REQUIRED)
find_package(Threads REQUIRED)

cuckoowall_library(bench_support
  SOURCES cores.cpp memory.cpp numbers.cpp rte_hash_table.cpp
  USES cpus cli cuckoopp dpdk fmt::fmt Threads::Threads)

cuckoowall_library(bench_report SOURCES report.cpp USES fmt::fmt nlohmann_json::nlohmann_json)
