sources = files(
  'config_test.cpp',
  'errors_test.cpp',
  'firewall_keys_test.cpp',
  'loader_test.cpp',
  'route_file_test.cpp',
  'rule_file_test.cpp',
  'set_test.cpp',
  'text_test.cpp',
  'values_test.cpp',
)
needs = [libs['config']]
