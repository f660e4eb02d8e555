add_subdirectory(bench)
add_subdirectory(cli)
add_subdirectory(capture)
add_subdirectory(dpdk)
add_subdirectory(events)
add_subdirectory(inspect)
add_subdirectory(replay)
add_subdirectory(link)
add_subdirectory(ports)
add_subdirectory(posix)
add_subdirectory(run)
add_subdirectory(worker)
add_subdirectory(control)
add_subdirectory(metrics)
add_subdirectory(state)
add_subdirectory(daemon)

add_executable(cuckoowall main.cpp)
set_target_properties(cuckoowall PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_link_libraries(cuckoowall PRIVATE
  bench_rig
  command_line
  control
  inspect
  replay
  run_command
)
