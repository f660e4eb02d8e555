cuckoowall_library(replay
  SOURCES command.cpp inputs.cpp output_file.cpp output_folder.cpp pcap_port.cpp replayer.cpp
          summary.cpp
  USES capture cli_rules eal events_json)
