cuckoowall_library(bare_box SOURCES bare_box.cpp USES cli_rules control test_support GTest::gmock)

cuckoowall_test(metrics_test SOURCES metrics_test.cpp USES metrics)
