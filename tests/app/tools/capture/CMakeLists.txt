cuckoowall_test(capture_test SOURCES link_type_test.cpp reader_test.cpp USES capture)
