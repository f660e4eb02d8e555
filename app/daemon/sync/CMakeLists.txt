cuckoowall_library(sync_format SOURCES messages.cpp USES state_file)
cuckoowall_library(replicator SOURCES contested_ports.cpp replicator.cpp USES control sync_format)

find_package(OpenSSL 3 REQUIRED GLOBAL)
cuckoowall_library(sync_transport SOURCES announcer.cpp tls.cpp transport.cpp
                   USES conntrack posix OpenSSL::SSL)
cuckoowall_library(sync_service SOURCES sync_service.cpp USES replicator sync_transport)
