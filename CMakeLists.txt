cmake_minimum_required(VERSION 3.25)
project(cuckoowall VERSION 0.1.0 LANGUAGES CXX
        DESCRIPTION "Stateful NAT and firewall on DPDK")

option(CUCKOOWALL_TESTS "Build the tests" OFF)
option(CUCKOOWALL_BENCH "Build the benchmarks that compare with other tables" OFF)
option(CUCKOOWALL_FUZZ "Build the libFuzzer targets (needs clang)" OFF)
option(CUCKOOWALL_WERROR "Treat compiler warnings as errors" OFF)
set(CUCKOOWALL_ARCH native CACHE STRING "Value of -march")
set(CUCKOOWALL_SANITIZE "" CACHE STRING "Value of -fsanitize")

include(GNUInstallDirs)
include(cmake/Toolchain.cmake)
include(cmake/Targets.cmake)
include(cmake/Dpdk.cmake)
find_package(fmt REQUIRED)

add_subdirectory(core/table)
add_subdirectory(core/net)
add_subdirectory(config)
add_subdirectory(conntrack)
add_subdirectory(pipeline)
add_subdirectory(app)

if(CUCKOOWALL_BENCH)
  add_subdirectory(bench/support)
  add_subdirectory(bench/table)
endif()

if(CUCKOOWALL_TESTS)
  enable_testing()
  find_package(GTest REQUIRED)
  add_subdirectory(tests)
endif()
