# The made-up network and its packets, which need no DPDK.
cuckoowall_library(bench_traffic SOURCES probe.cpp workload.cpp USES config conntrack)

cuckoowall_library(bench_rig
  SOURCES cases.cpp command.cpp feeder.cpp generator.cpp rig.cpp rows.cpp station.cpp
  USES bench_traffic cli_rules eal worker)
