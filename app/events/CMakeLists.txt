cuckoowall_library(events_json SOURCES json.cpp USES net fmt::fmt)
