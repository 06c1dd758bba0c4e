config_sources = files(
)
config_needs = [cache_dep]
config_dep = declare_dependency(include_directories: headers, dependencies: config_needs,
  link_with: static_library('config', config_sources, include_directories: headers, dependencies: config_needs))
