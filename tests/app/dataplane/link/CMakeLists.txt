cuckoowall_test(link_test
  SOURCES fragmenter_test.cpp link_layer_test.cpp nd_test.cpp neighbours_test.cpp
          shared_addresses_test.cpp
  USES config link_layer test_support)
