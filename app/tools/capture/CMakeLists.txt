find_package(ZLIB REQUIRED)
pkg_check_modules(PCAP REQUIRED IMPORTED_TARGET libpcap)

cuckoowall_library(capture
  SOURCES byte_stream.cpp link_type.cpp reader.cpp writer.cpp
  USES cli net ZLIB::ZLIB PkgConfig::PCAP)
