cmake_minimum_required(VERSION 3.21)
project(count_flows LANGUAGES CXX)

find_package(cuckoopp 0.1 REQUIRED)

add_executable(count_flows count_flows.cpp)
target_link_libraries(count_flows PRIVATE cuckoopp::cuckoopp)
