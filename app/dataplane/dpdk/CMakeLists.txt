cuckoowall_library(eal SOURCES dpdk_log.cpp eal.cpp mempool.cpp USES cli dpdk)
