cuckoowall_library(conntrack SOURCES coverage.cpp tcp_segment.cpp tcp_tracker.cpp
                   USES config cuckoopp net)
