# Installs the library, then builds and runs the example against that install, as a user would.
# No -march is given, so this also runs the hash that chooses its instructions at run time.

function(run)
  execute_process(COMMAND ${ARGN} OUTPUT_VARIABLE output ERROR_VARIABLE output RESULT_VARIABLE status)
  if(status)
    message(FATAL_ERROR "${ARGN}: ${status}\n${output}")
  endif()
  set(output "${output}" PARENT_SCOPE)
endfunction()

file(REMOVE_RECURSE ${WORK})
run(${CMAKE_COMMAND} -G ${GENERATOR} -S ${LIBRARY} -B ${WORK}/library)
run(${CMAKE_COMMAND} --install ${WORK}/library --prefix ${WORK}/prefix)
run(${CMAKE_COMMAND} -G ${GENERATOR} -S ${LIBRARY}/example -B ${WORK}/example
    -DCMAKE_PREFIX_PATH=${WORK}/prefix)
run(${CMAKE_COMMAND} --build ${WORK}/example)
run(${WORK}/example/count_flows)
if(NOT output STREQUAL "port 53: 2 packets\nport 443: 3 packets\n")
  message(FATAL_ERROR "the example printed:\n${output}")
endif()
