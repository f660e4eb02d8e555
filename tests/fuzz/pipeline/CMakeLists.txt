cuckoowall_fuzzer(fuzz_pipeline SOURCES fuzz_pipeline.cpp USES test_box)
