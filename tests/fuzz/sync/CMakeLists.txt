cuckoowall_fuzzer(fuzz_sync SOURCES fuzz_sync.cpp ${PROJECT_SOURCE_DIR}/tests/sync/boxes.cpp
                  USES replicator test_box GTest::gmock)
