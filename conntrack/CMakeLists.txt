cuckoowall_library(conntrack SOURCES tcp_relearn.cpp tcp_segment.cpp tcp_tracker.cpp USES config cuckoopp net)
