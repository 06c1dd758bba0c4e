sources = files(
  'rate_limiter_test.cpp',
  'rule_index_test.cpp',
)
needs = [libs['classify']]
