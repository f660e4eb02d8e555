cuckoowall_library(eal SOURCES eal.cpp mempool.cpp ring.cpp USES cli cuckoopp dpdk ${CMAKE_DL_LIBS})
