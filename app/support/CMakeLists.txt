# What every command uses: errors, files, numbers with units, and the memory that is left.
cuckoowall_library(cli SOURCES error.cpp file.cpp memory.cpp units.cpp USES fmt::fmt)

# Loading a rule file for a command.
cuckoowall_library(cli_rules SOURCES rules.cpp USES cli config pipeline)

find_package(CLI11 REQUIRED)
cuckoowall_library(command_line SOURCES command_line.cpp USES cli config CLI11::CLI11)
target_compile_definitions(command_line PRIVATE CUCKOOWALL_VERSION="${PROJECT_VERSION}")
target_compile_options(command_line PRIVATE -O1)

find_package(Threads REQUIRED)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET GLOBAL libsystemd)
cuckoowall_library(posix SOURCES connection.cpp socket.cpp USES cli net Threads::Threads)
