# The Cuckoo++ library. This folder is also a project of its own, which installs a CMake package.
cmake_minimum_required(VERSION 3.21)
project(cuckoopp VERSION 0.1.0 LANGUAGES CXX DESCRIPTION "Cuckoo++ hash tables")

include(GNUInstallDirs)

add_library(cuckoopp INTERFACE)
add_library(cuckoopp::cuckoopp ALIAS cuckoopp)
target_compile_features(cuckoopp INTERFACE cxx_std_20)
target_include_directories(cuckoopp INTERFACE $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}>
                                              $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)

if(PROJECT_IS_TOP_LEVEL)
  include(CMakePackageConfigHelpers)
  set(package_dir ${CMAKE_INSTALL_DATADIR}/cmake/cuckoopp)
  write_basic_package_version_file(cuckoopp-config-version.cmake
                                   COMPATIBILITY SameMinorVersion ARCH_INDEPENDENT)
  install(DIRECTORY cuckoopp TYPE INCLUDE)
  install(TARGETS cuckoopp EXPORT cuckoopp)
  install(EXPORT cuckoopp NAMESPACE cuckoopp:: FILE cuckoopp-config.cmake DESTINATION ${package_dir})
  install(FILES ${PROJECT_BINARY_DIR}/cuckoopp-config-version.cmake DESTINATION ${package_dir})
endif()
