sources = files(
  'connection_thread.cpp',
  'dataplane.cpp',
  'devices.cpp',
  'host_thread.cpp',
  'kernel_thread.cpp',
  'live_routes.cpp',
  'log_writer.cpp',
  'publisher.cpp',
  'retired_counters.cpp',
  'tap_thread.cpp',
)
needs = [libs['datapath'], libs['host'], libs['kernel'], libs['trace']]
