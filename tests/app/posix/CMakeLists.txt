cuckoowall_test(posix_test SOURCES private_socket_test.cpp server_test.cpp USES posix)
