cuckoowall_test(replay_test
  SOURCES output_file_test.cpp output_folder_test.cpp summary_test.cpp USES replay)
