cuckoowall_test(run_test SOURCES cpus_test.cpp eal_arguments_test.cpp USES dataplane)
