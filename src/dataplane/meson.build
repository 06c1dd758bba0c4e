dataplane_sources = files(
  'cpus.cpp',
  'eal.cpp',
  'transparent_heap.cpp',
)
dataplane_needs = [classify_dep, trace_dep, spdlog, threads]
dataplane_dep = declare_dependency(include_directories: headers, dependencies: dataplane_needs,
  link_with: static_library('dataplane', dataplane_sources, include_directories: headers, dependencies: dataplane_needs))
