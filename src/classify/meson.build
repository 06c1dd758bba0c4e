classify_sources = files(
  'acl_context.cpp',
  'destinations.cpp',
  'fib.cpp',
  'flow_slots.cpp',
  'inspector.cpp',
  'match.cpp',
  'memory.cpp',
  'paths.cpp',
  'patterns.cpp',
  'prefix_table.cpp',
  'range_table.cpp',
  'reorder_buffers.cpp',
  'rule_expansion.cpp',
  'rule_index.cpp',
  'rule_set.cpp',
  'scanner.cpp',
  'tables.cpp',
  'tcp_stream.cpp',
)
classify_needs = [config_dep, dpdk, dependency('libhs', include_type: 'system')]
classify_dep = declare_dependency(include_directories: headers, dependencies: classify_needs,
  link_with: static_library('classify', classify_sources, include_directories: headers, dependencies: classify_needs))
