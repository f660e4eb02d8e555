add_executable(bench_connections connections.cpp)
set_target_properties(bench_connections PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_link_libraries(bench_connections PRIVATE fmt::fmt)
