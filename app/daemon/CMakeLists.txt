cuckoowall_check_folders(log control state sync)
add_subdirectory(log)
add_subdirectory(control)
add_subdirectory(state)
add_subdirectory(sync)

pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
cuckoowall_library(metrics SOURCES metrics.cpp USES control PkgConfig::PROMETHEUS)

cuckoowall_library(run_command SOURCES daemon.cpp
                   USES cli_rules control dataplane metrics preflight sync_service warm_restart)
