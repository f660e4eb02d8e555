cuckoowall_library(run_command SOURCES command.cpp daemon.cpp signals.cpp
                   USES cli_rules control dataplane metrics warm_restart)
