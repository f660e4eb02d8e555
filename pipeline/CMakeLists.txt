# Each folder uses only those before it.
cuckoowall_check_folders(types policy sync nat routing services firewall ingress flows)

find_package(PkgConfig REQUIRED)
pkg_check_modules(SODIUM REQUIRED IMPORTED_TARGET GLOBAL libsodium)

cuckoowall_library(pipeline
  SOURCES
    types/counters.cpp
    policy/classifier.cpp policy/policy.cpp policy/public_map.cpp
    policy/route_table.cpp policy/routes.cpp
    nat/aliases.cpp nat/blocks.cpp nat/mappings.cpp nat/peer_ports.cpp nat/pool.cpp
    nat/rewrite.cpp nat/translate.cpp
    routing/replier.cpp routing/topology.cpp
    services/ftp.cpp services/port_control.cpp
    firewall/syn_proxy.cpp
    ingress/screen.cpp
    flows/flow_path.cpp flows/flows.cpp flows/fragments.cpp flows/leases.cpp flows/local_path.cpp
    flows/nat64.cpp
    cluster.cpp control.cpp explain.cpp nat64_steps.cpp peers.cpp pipeline.cpp
  USES config conntrack cuckoopp net PkgConfig::SODIUM)

# One translation unit, so that the steps of the packet path can be inlined into each other.
set_target_properties(pipeline PROPERTIES UNITY_BUILD_BATCH_SIZE 0)

# GCC 12 packs neighbouring fields into vectors, and on the packet path that costs more than it saves.
target_compile_options(pipeline PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-slp-vectorize>)
