sources = files(
  'capture_text.cpp',
  'connections.cpp',
  'explanation.cpp',
  'figures.cpp',
  'format.cpp',
  'history.cpp',
  'metrics.cpp',
  'report.cpp',
  'report_json.cpp',
  'report_text.cpp',
  'routes.cpp',
  'stats_file.cpp',
  'stats_thread.cpp',
  'telemetry.cpp',
  'top_screen.cpp',
)
needs = [libs['host'], libs['classify'], dpdk, json, spdlog, dependency('prometheus-cpp-core', include_type: 'system')]
