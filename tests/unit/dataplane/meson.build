sources = files(
  'devices_test.cpp',
  'offload_test.cpp',
  'framing_test.cpp',
  'hashing_test.cpp',
  'overload_test.cpp',
  'verdict_property_test.cpp',
)
needs = [dataplane_dep]
