cuckoowall_test(link_test
  SOURCES discovery_test.cpp fragmenter_test.cpp neighbours_test.cpp router_test.cpp
  USES config link_layer test_support)
