cuckoowall_test(table_test
  SOURCES hash_test.cpp model_test.cpp region_test.cpp table_test.cpp timer_test.cpp
  USES cuckoopp)
# The model tests make millions of calls.
target_compile_options(table_test PRIVATE -O1)

# Only so that the example gets the project's warnings and linters.
add_library(table_example OBJECT ${PROJECT_SOURCE_DIR}/core/table/example/count_flows.cpp)
target_link_libraries(table_example PRIVATE cuckoopp)

if(NOT CUCKOOWALL_SANITIZE)
  add_test(NAME table_package
           COMMAND ${CMAKE_COMMAND} -DLIBRARY=${PROJECT_SOURCE_DIR}/core/table
                   -DWORK=${CMAKE_CURRENT_BINARY_DIR}/package -DGENERATOR=${CMAKE_GENERATOR}
                   -P ${CMAKE_CURRENT_SOURCE_DIR}/package_test.cmake)
endif()
