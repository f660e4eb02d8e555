cuckoowall_library(replay
  SOURCES command.cpp inputs.cpp output_file.cpp output_folder.cpp pcap_port.cpp progress.cpp
          replayer.cpp source_census.cpp summary_json.cpp summary_text.cpp tally.cpp
          verdict_log.cpp
  USES capture cli_rules eal events_json)
