add_subdirectory(log)
add_subdirectory(control)
add_subdirectory(state)

cuckoowall_library(run_command SOURCES command.cpp daemon.cpp signals.cpp
                   USES cli_rules control dataplane metrics warm_restart)

pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
cuckoowall_library(metrics SOURCES http.cpp metrics.cpp USES control PkgConfig::PROMETHEUS)
