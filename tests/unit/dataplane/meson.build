sources = files(
  'devices_test.cpp',
  'offload_test.cpp',
)
needs = [dataplane_dep]
