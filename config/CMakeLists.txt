cuckoowall_library(config
  SOURCES dead_rules.cpp draft.cpp fields.cpp finish_nat.cpp finish_rules.cpp finish_sets.cpp
          finish_sides.cpp finish_system.cpp ini.cpp line.cpp load.cpp print.cpp reader.cpp
          report.cpp restart.cpp settings.cpp shadow_index.cpp text.cpp text_file.cpp values.cpp
  USES net fmt::fmt)
set_target_properties(config PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
