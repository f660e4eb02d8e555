cuckoowall_test(events_test SOURCES json_test.cpp USES events_json)
