cuckoowall_test(control_test
  SOURCES carrier_test.cpp client_test.cpp controller_test.cpp flow_filter_test.cpp
          reload_memory_test.cpp renumbering_test.cpp router_test.cpp sync_status_test.cpp
          tracer_test.cpp
  USES bare_box)
