sources = files(
  'discovery.cpp',
  'frame.cpp',
  'gateway_monitor.cpp',
  'icmp.cpp',
  'local_interfaces.cpp',
  'mld.cpp',
  'neighbor_table.cpp',
  'reassembler.cpp',
  'resolver.cpp',
  'stack.cpp',
)
needs = [libs['counters']]
