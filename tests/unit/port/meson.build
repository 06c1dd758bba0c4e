sources = files(
  'devices_test.cpp',
  'ethdev_port_test.cpp',
  'fake_nic.cpp',
  'fast_lacp_test.cpp',
  'offload_test.cpp',
)
needs = [libs['port'], libs['trace']]
