add_custom_target(unit_tests)
add_custom_target(fuzzers)

# Every folder below this one that has a CMakeLists.txt is a group of tests.
file(GLOB_RECURSE groups CONFIGURE_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/*/CMakeLists.txt)
foreach(group IN LISTS groups)
  cmake_path(GET group PARENT_PATH folder)
  add_subdirectory(${folder})
endforeach()
