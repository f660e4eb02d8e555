cuckoowall_library(test_support SOURCES frame.cpp USES net)
cuckoowall_library(test_box SOURCES box.cpp USES pipeline test_support)
target_compile_options(test_support PRIVATE -O1)
target_compile_options(test_box PRIVATE -O1)
