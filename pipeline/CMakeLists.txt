cuckoowall_library(pipeline
  SOURCES
    batched/burst_path.cpp batched/lane.cpp batched/resolve.cpp
    firewall/classifier.cpp
    general/flow_path.cpp general/fragment_path.cpp general/general_path.cpp
    general/held_fragments.cpp general/ownership.cpp general/replier.cpp general/screen.cpp
    nat/endpoint_index.cpp nat/mappings.cpp nat/pool.cpp nat/port_layout.cpp nat/port_space.cpp
    nat/public_map.cpp nat/readdress.cpp nat/rewrite.cpp
    cluster.cpp counters.cpp explain.cpp flows.cpp pipeline.cpp policy.cpp steering.cpp
  USES config conntrack cuckoopp net)

# One translation unit, so that the steps of the packet path can be inlined into each other.
set_target_properties(pipeline PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
