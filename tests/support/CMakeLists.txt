cuckoowall_library(test_support SOURCES frame.cpp USES net)
