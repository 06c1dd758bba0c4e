sources = files(
  'table_test.cpp',
  'translate_test.cpp',
)
needs = [libs['conntrack'], libs['trace']]
