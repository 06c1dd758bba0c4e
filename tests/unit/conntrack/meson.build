sources = files(
  'events_test.cpp',
  'fast_path_test.cpp',
  'table_test.cpp',
  'tcp_test.cpp',
  'translate_test.cpp',
)
needs = [libs['conntrack'], libs['trace']]
