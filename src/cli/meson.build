cli_sources = files(
  'check.cpp',
  'command_line.cpp',
  'explain.cpp',
  'gen.cpp',
  'replay.cpp',
  'sim.cpp',
  'size.cpp',
)
cli_needs = [control_dep, lab_dep]
cli_dep = declare_dependency(include_directories: headers, dependencies: cli_needs,
  link_with: static_library('cli', cli_sources, include_directories: headers, dependencies: cli_needs))
