cuckoowall_library(ports
  SOURCES device.cpp ethdev.cpp kernel_interface.cpp offload_watch.cpp port.cpp port_plan.cpp
          preflight.cpp queue_wire.cpp rss.cpp xdp_log.cpp
  USES eal worker ${CMAKE_DL_LIBS})
