cuckoowall_test(cli_test SOURCES command_line_test.cpp memory_test.cpp units_test.cpp
                USES command_line)
