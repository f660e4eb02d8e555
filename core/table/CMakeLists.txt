add_library(cuckoopp INTERFACE)
target_include_directories(cuckoopp INTERFACE ${CMAKE_CURRENT_SOURCE_DIR})
