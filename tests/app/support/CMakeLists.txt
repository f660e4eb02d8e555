cuckoowall_library(test_box SOURCES test_box.cpp USES cli_rules control test_support GTest::gmock)
