# Both ends of the control socket. Nothing here sees DPDK.
cuckoowall_library(control
  SOURCES client.cpp commands.cpp controller.cpp figures.cpp flow_filter.cpp flow_scan.cpp
          protocol.cpp reload_memory.cpp reloader.cpp rows.cpp service_manager.cpp snapshot.cpp
          tables.cpp tracer.cpp
  USES config events pipeline PkgConfig::SYSTEMD)
