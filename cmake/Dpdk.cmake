# The `dpdk` target. It leaves out the -march that DPDK's pkg-config file would force on us.

find_package(PkgConfig REQUIRED)
pkg_check_modules(DPDK REQUIRED libdpdk)

add_library(dpdk INTERFACE)
target_include_directories(dpdk SYSTEM INTERFACE ${DPDK_INCLUDE_DIRS})
target_compile_options(dpdk INTERFACE "SHELL:-include rte_config.h")
target_compile_definitions(dpdk INTERFACE ALLOW_EXPERIMENTAL_API)
target_link_libraries(dpdk INTERFACE ${DPDK_LDFLAGS})
