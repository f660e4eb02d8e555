cuckoowall_library(net SOURCES address.cpp frame_writer.cpp parser.cpp protocol.cpp)
