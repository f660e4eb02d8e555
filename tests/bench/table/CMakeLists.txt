cuckoowall_test(table_variants_test SOURCES variants_test.cpp USES cuckoopp)
# The model tests make millions of calls.
target_compile_options(table_variants_test PRIVATE -O1)

if(CUCKOOWALL_BENCH)
  cuckoowall_test(table_bench_test SOURCES race_test.cpp USES bench_table_systems)
  add_dependencies(table_bench_test bench_table)
  add_test(NAME table_bench_program
           COMMAND ${CMAKE_COMMAND} -DPROGRAM=$<TARGET_FILE:bench_table>
                   -P ${CMAKE_CURRENT_SOURCE_DIR}/program_test.cmake)
endif()
