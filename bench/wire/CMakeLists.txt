add_executable(bench_wire generator.cpp main.cpp memif.cpp program.cpp traffic.cpp)
target_link_libraries(bench_wire PRIVATE bench_report bench_support bench_traffic command_line posix)
set_target_properties(bench_wire PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
