cuckoowall_library(affinity SOURCES affinity.cpp USES cli numa)

cuckoowall_library(worker
  SOURCES ring.cpp worker.cpp worker_output.cpp worker_thread.cpp
  USES affinity cli dpdk link_layer pipeline)
