cuckoowall_test(metrics_test SOURCES metrics_test.cpp USES metrics)
