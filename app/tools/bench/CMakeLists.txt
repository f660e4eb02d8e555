# The made-up network and its packets, which need no DPDK.
cuckoowall_library(bench_traffic SOURCES test_packet.cpp workload.cpp USES config pipeline)

cuckoowall_library(bench_rig
  SOURCES cases.cpp command.cpp fake_nic.cpp generator.cpp rig.cpp
  USES bench_traffic cli_rules eal worker)
