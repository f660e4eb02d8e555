cuckoowall_test(replay_test
  SOURCES output_file_test.cpp source_census_test.cpp verdict_log_test.cpp USES replay)
