host_sources = files(
  'discovery.cpp',
  'host.cpp',
  'icmp.cpp',
  'identity.cpp',
  'neighbor_table.cpp',
  'reassembler.cpp',
  'resolver.cpp',
  'wire.cpp',
)
host_needs = [dataplane_dep]
host_dep = declare_dependency(include_directories: headers, dependencies: host_needs,
  link_with: static_library('host', host_sources, include_directories: headers, dependencies: host_needs))
