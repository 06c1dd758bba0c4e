host_sources = files(
  'host.cpp',
)
host_needs = [dataplane_dep]
host_dep = declare_dependency(include_directories: headers, dependencies: host_needs,
  link_with: static_library('host', host_sources, include_directories: headers, dependencies: host_needs))
