cuckoowall_library(bare_box SOURCES bare_box.cpp USES cli_rules control test_support GTest::gmock)
