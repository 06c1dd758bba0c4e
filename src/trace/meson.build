trace_sources = files(
)
trace_needs = [config_dep]
trace_dep = declare_dependency(include_directories: headers, dependencies: trace_needs,
  link_with: static_library('trace', trace_sources, include_directories: headers, dependencies: trace_needs))
