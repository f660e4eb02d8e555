cuckoowall_library(net SOURCES address.cpp parser.cpp protocol.cpp)
