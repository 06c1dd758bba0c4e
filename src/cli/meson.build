cli_sources = files(
  'check.cpp',
  'command_line.cpp',
  'explain.cpp',
  'gen.cpp',
  'replay.cpp',
  'sim.cpp',
  'size.cpp',
  'neighbors.cpp',
  'reload.cpp',
  'run.cpp',
  'status.cpp',
  'top.cpp',
)
cli_needs = [control_dep, lab_dep, dependency('ncursesw', include_type: 'system')]
cli_dep = declare_dependency(include_directories: headers, dependencies: cli_needs,
  link_with: static_library('cli', cli_sources, include_directories: headers, dependencies: cli_needs))
