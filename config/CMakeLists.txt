cuckoowall_library(config
  SOURCES address_table.cpp config.cpp draft.cpp fields.cpp fingerprint.cpp ini.cpp interfaces.cpp
          line.cpp load.cpp nat.cpp pool_ports.cpp pool_use.cpp port_plan.cpp reader.cpp report.cpp
          routes.cpp rules.cpp sets.cpp settings.cpp shadow_index.cpp sync.cpp system.cpp text.cpp
          values.cpp
  USES net fmt::fmt)
set_target_properties(config PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
