sources = files(
  'host_table_test.cpp', 'rate_limiter_test.cpp',
  'rule_index_test.cpp',
)
needs = [libs['classify']]
