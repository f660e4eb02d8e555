cuckoowall_test(config_test
  SOURCES dead_rules_test.cpp errors_test.cpp files_test.cpp fingerprint_test.cpp interfaces_test.cpp
          nat64_test.cpp networks_test.cpp pools_test.cpp ports_test.cpp print_test.cpp routes_test.cpp
          set_files_test.cpp settings_test.cpp sync_test.cpp syntax_test.cpp values_test.cpp
  USES config)
