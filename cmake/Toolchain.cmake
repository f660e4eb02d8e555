# Compiler settings that every target shares.

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

# Most of the compile time is DPDK's, fmt's and GoogleTest's headers, so each target's files are
# compiled together. Names in anonymous namespaces must therefore be unique within a target.
if(NOT DEFINED CMAKE_UNITY_BUILD)
  set(CMAKE_UNITY_BUILD ON)
endif()
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)

add_compile_options(-march=${CUCKOOWALL_ARCH} -Wall -Wextra -Wshadow -Wnon-virtual-dtor
                    -Wimplicit-fallthrough -Wno-missing-field-initializers
                    $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
if(CUCKOOWALL_WERROR)
  add_compile_options(-Werror)
endif()

if(CUCKOOWALL_SANITIZE)
  add_compile_options(-fsanitize=${CUCKOOWALL_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${CUCKOOWALL_SANITIZE})
endif()
if(CUCKOOWALL_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()
