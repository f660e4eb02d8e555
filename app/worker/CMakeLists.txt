cuckoowall_library(worker
  SOURCES affinity.cpp ring.cpp worker.cpp worker_output.cpp worker_thread.cpp
  USES cli dpdk link_layer numa pipeline)
