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
  'schema.cpp',
  'set.cpp',
  'sim.cpp',
  'size.cpp',
  'top.cpp',
)
sources += custom_target(output: 'schema.inc', capture: true,
  command: files('shell/schema.py', '../../docs/configuration.md'))
needs = [libs['control'], libs['replay'], libs['import'], libs['lab'], dependency('ncursesw', include_type: 'system')]
