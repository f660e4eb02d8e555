cuckoowall_library(dataplane
  SOURCES cpus.cpp dataplane.cpp eal_arguments.cpp hardware.cpp report.cpp
  USES ports)
