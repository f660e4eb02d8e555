cuckoowall_library(sync_format SOURCES messages.cpp USES state_file)
