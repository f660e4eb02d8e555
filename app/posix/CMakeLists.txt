find_package(Threads REQUIRED)
cuckoowall_library(posix
  SOURCES connection.cpp deadline.cpp private_socket.cpp server.cpp socket.cpp system.cpp
  USES cli net Threads::Threads)
