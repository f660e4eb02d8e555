cuckoowall_library(link_layer
  SOURCES announcer.cpp arp.cpp discovery.cpp fragmenter.cpp neighbours.cpp plan.cpp router.cpp
  USES net)
