cuckoowall_test(cli_test SOURCES command_line_test.cpp memory_test.cpp units_test.cpp
                USES command_line)

cuckoowall_test(posix_test SOURCES private_socket_test.cpp server_test.cpp USES posix)
