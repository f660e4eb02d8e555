cuckoowall_fuzzer(fuzz_config SOURCES fuzz_config.cpp USES config)
