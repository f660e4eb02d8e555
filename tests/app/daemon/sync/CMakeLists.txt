cuckoowall_test(sync_format_test SOURCES messages_test.cpp USES sync_format)
cuckoowall_test(sync_transport_test SOURCES announcer_test.cpp transport_test.cpp
                USES sync_transport)
