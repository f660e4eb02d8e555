# Runs every study on a small table, and checks the shape of the JSON and the refusal of bad options.

execute_process(COMMAND ${PROGRAM} --study all --capacity 8K --load 0.8 --table cuckoo++-timers,rte_hash
                        --json
                OUTPUT_VARIABLE json COMMAND_ERROR_IS_FATAL ANY)

# expect(VALUE GET|LENGTH path...)
function(expect value mode)
  string(JSON found ${mode} "${json}" ${ARGN})
  if(NOT found STREQUAL value)
    message(FATAL_ERROR "${mode} ${ARGN} is ${found}, not ${value}")
  endif()
endfunction()

expect(10 LENGTH rows)
expect(cuckoo++-timers GET rows 2 table)
expect(lookup GET rows 2 op)
expect(0.5 GET rows 2 miss_rate)
expect(NUMBER TYPE rows 2 mops)
expect(rte_hash GET rows 9 table)
expect(insert GET rows 9 op)
expect(2 LENGTH shares)
expect(NUMBER TYPE shares 0 misses)
expect(3 LENGTH false_positives)
expect(4 LENGTH keys)
expect(4 LENGTH churn)

foreach(options "--capacity;3X" "--capacity;1" "--load;1.5" "--load;nan" "--table;none" "--cores;0"
                "--capacity;32M;--memory;1M")
  execute_process(COMMAND ${PROGRAM} ${options} RESULT_VARIABLE status ERROR_VARIABLE error)
  if(NOT status EQUAL 2 OR error STREQUAL "")
    message(FATAL_ERROR "${options} gave status ${status} and the message '${error}'")
  endif()
endforeach()
