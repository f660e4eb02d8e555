cuckoowall_test(events_test SOURCES event_log_test.cpp json_test.cpp wall_clock_test.cpp
                USES events)
