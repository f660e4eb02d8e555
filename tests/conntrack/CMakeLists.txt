cuckoowall_test(conntrack_test SOURCES hosts_test.cpp tcp_tracker_test.cpp USES conntrack)
