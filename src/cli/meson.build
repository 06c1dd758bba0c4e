sources = files(
  'capture.cpp',
  'check.cpp',
  'command_line.cpp',
  'connections.cpp',
  'explain.cpp',
  'gen.cpp',
  'import.cpp',
  'packet_options.cpp',
  'replay.cpp',
  'router_client.cpp',
  'run.cpp',
  'set.cpp',
  'sim.cpp',
  'size.cpp',
  'top.cpp',
)
needs = [libs['control'], libs['replay'], libs['import'], libs['lab'], dependency('ncursesw', include_type: 'system')]
