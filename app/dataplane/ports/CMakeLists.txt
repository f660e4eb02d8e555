cuckoowall_library(ports
  SOURCES device.cpp port.cpp port_plan.cpp rss.cpp wire.cpp
  USES eal pipeline)
