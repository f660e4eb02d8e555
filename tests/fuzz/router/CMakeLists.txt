cuckoowall_fuzzer(fuzz_router SOURCES fuzz_router.cpp USES config link_layer)
