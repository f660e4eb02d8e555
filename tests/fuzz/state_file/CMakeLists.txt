cuckoowall_fuzzer(fuzz_state_file SOURCES fuzz.cpp USES state_file)
