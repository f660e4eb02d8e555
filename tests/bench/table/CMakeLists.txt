cuckoowall_test(table_variants_test SOURCES variants_test.cpp USES cuckoopp)

if(CUCKOOWALL_BENCH)
  cuckoowall_test(table_bench_test SOURCES race_test.cpp USES bench_table_systems)
  add_dependencies(table_bench_test bench_table)
  add_test(NAME table_bench_program COMMAND bench_table --study all --capacity 4K --load 0.8
                                            --table cuckoo++-timers,rte_hash --miss-rate 0.5)
endif()
