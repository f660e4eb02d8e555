add_executable(bench_pipeline baselines.cpp main.cpp suite.cpp two_processes.cpp)
target_link_libraries(bench_pipeline PRIVATE bench_rig bench_support command_line)
set_target_properties(bench_pipeline PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
