pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
cuckoowall_library(metrics SOURCES http.cpp metrics.cpp USES control PkgConfig::PROMETHEUS)
