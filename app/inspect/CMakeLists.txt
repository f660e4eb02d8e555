cuckoowall_library(inspect SOURCES check.cpp explain.cpp USES cli_rules ports)
