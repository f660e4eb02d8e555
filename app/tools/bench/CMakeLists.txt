cuckoowall_library(bench_rig
  SOURCES cases.cpp command.cpp feeder.cpp generator.cpp probe.cpp rig.cpp rows.cpp station.cpp
          workload.cpp
  USES cli_rules eal worker)
