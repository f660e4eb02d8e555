cuckoowall_fuzzer(fuzz_capture SOURCES fuzz_capture.cpp USES capture)
