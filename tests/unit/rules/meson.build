sources = files(
  'rule_index_test.cpp',
)
needs = [libs['classify']]
