# Finding who held a public port, apart from the command so that its tests link no pipeline.
cuckoowall_library(who SOURCES answer.cpp evidence.cpp log_reader.cpp tenure.cpp time_span.cpp
                               timeline.cpp
                   USES capture events_json)
cuckoowall_library(who_command SOURCES command.cpp USES cli_rules who)
