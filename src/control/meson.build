sources = files(
  'capture_thread.cpp',
  'client.cpp',
  'config_diff.cpp',
  'connection.cpp',
  'file_watch.cpp',
  'http.cpp',
  'management_servers.cpp',
  'reloader.cpp',
  'request.cpp',
  'router.cpp',
  'server.cpp',
  'signals.cpp',
  'socket_file.cpp',
  'socket_path.cpp',
)
needs = [libs['runtime'], libs['stats'], dependency('libsystemd', include_type: 'system')]
