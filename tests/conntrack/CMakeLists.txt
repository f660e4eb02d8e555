cuckoowall_test(conntrack_test SOURCES tcp_tracker_test.cpp USES conntrack)
