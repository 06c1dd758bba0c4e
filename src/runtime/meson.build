sources = files(
  'dataplane.cpp',
  'devices.cpp',
  'host_thread.cpp',
  'log_writer.cpp',
  'publisher.cpp',
  'retired_counters.cpp',
)
needs = [libs['datapath'], libs['host'], libs['trace']]
