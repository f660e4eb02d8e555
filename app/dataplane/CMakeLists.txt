add_subdirectory(dpdk)
add_subdirectory(link)
add_subdirectory(ports)

cuckoowall_library(dataplane
  SOURCES cpus.cpp dataplane.cpp eal_arguments.cpp hardware.cpp report.cpp
  USES ports)

cuckoowall_library(affinity SOURCES affinity.cpp USES cli numa)

cuckoowall_library(worker
  SOURCES ring.cpp worker.cpp worker_output.cpp worker_thread.cpp
  USES affinity cli dpdk link_layer pipeline)
