cuckoowall_test(sync_test
  SOURCES boxes.cpp failover_test.cpp ports_test.cpp simulation_test.cpp state_test.cpp
  USES replicator test_box)
