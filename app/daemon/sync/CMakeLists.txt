cuckoowall_library(sync_format SOURCES messages.cpp USES state_file)
cuckoowall_library(replicator SOURCES contested_ports.cpp replicator.cpp USES control sync_format)
