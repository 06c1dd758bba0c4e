cache_sources = files(
)
cache_needs = [packet_dep]
cache_dep = declare_dependency(include_directories: headers, dependencies: cache_needs,
  link_with: static_library('cache', cache_sources, include_directories: headers, dependencies: cache_needs))
