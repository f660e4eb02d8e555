find_package(Threads REQUIRED)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET GLOBAL libsystemd)
cuckoowall_library(posix
  SOURCES connection.cpp deadline.cpp private_socket.cpp server.cpp socket.cpp system.cpp
  USES cli net Threads::Threads)
