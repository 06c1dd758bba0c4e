cache_sources = files(
  'bloom_model.cpp',
  'design.cpp',
  'dimension.cpp',
  'flow_cache.cpp',
  'model.cpp',
  'reuse_odds.cpp',
  'shadows.cpp',
  'stores.cpp',
)
cache_needs = [packet_dep]
cache_library = static_library('sluice-cache', cache_sources, include_directories: headers,
  dependencies: cache_needs, install: true)
cache_dep = declare_dependency(include_directories: headers, dependencies: cache_needs, link_with: cache_library)
