find_package(absl REQUIRED)
find_package(CLI11 REQUIRED)

# Apart from the rest, so that JSON and option parsing do not use up the compiler's inlining budget.
cuckoowall_library(bench_table_systems
  SOURCES race.cpp systems.cpp workload.cpp
  USES bench_support absl::flat_hash_map)

add_executable(bench_table main.cpp placement_study.cpp speed_study.cpp traffic_studies.cpp)
target_link_libraries(bench_table PRIVATE bench_report bench_table_systems CLI11::CLI11)
set_target_properties(bench_table PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
