lab_sources = files(
  'chart.cpp',
  'data_summary.cpp',
  'experiment.cpp',
  'figures.cpp',
  'flow_profile.cpp',
  'key_hash.cpp',
  'miss_profile.cpp',
  'miss_table.cpp',
  'oracles.cpp',
  'parsed_trace.cpp',
  'report.cpp',
  'result.cpp',
  'reuse.cpp',
  'simulator.cpp',
  'sizing.cpp',
  'text_summary.cpp',
  'text_table.cpp',
)
lab_needs = [trace_dep, json, threads, dependency('libcrypto')]
lab_dep = declare_dependency(include_directories: headers, dependencies: lab_needs,
  link_with: static_library('lab', lab_sources, include_directories: headers, dependencies: lab_needs))
