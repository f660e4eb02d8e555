add_executable(bench_sync main.cpp)
target_link_libraries(bench_sync PRIVATE bench_rig bench_support command_line replicator)
set_target_properties(bench_sync PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
