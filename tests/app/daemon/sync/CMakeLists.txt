cuckoowall_test(sync_format_test SOURCES messages_test.cpp USES sync_format)
