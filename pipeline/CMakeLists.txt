cuckoowall_library(pipeline
  SOURCES
    burst_path.cpp cluster.cpp counters.cpp explain.cpp firewall/classifier.cpp nat/endpoint_index.cpp
    nat/pool.cpp nat/port_layout.cpp nat/readdress.cpp nat/resolve.cpp policy.cpp steering.cpp
    flow_path.cpp flows.cpp fragment_path.cpp general_path.cpp held_fragments.cpp lane.cpp nat/mappings.cpp
    nat/port_space.cpp nat/public_map.cpp nat/rewrite.cpp ownership.cpp pipeline.cpp replier.cpp
    screen.cpp
  USES config conntrack cuckoopp net)

# One translation unit, so that the steps of the packet path can be inlined into each other.
set_target_properties(pipeline PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
