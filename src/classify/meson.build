classify_sources = files(
)
classify_needs = [config_dep, dpdk]
classify_dep = declare_dependency(include_directories: headers, dependencies: classify_needs,
  link_with: static_library('classify', classify_sources, include_directories: headers, dependencies: classify_needs))
