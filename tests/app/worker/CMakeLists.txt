cuckoowall_test(worker_test
  SOURCES worker_test.cpp worker_thread_test.cpp
  USES config eal worker test_support)
