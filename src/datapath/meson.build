sources = files(
  'bypass.cpp',
  'direct_path.cpp',
  'egress.cpp',
  'exception_path.cpp',
  'hold_queue.cpp',
  'idle_backoff.cpp',
  'ingress.cpp',
  'miss_queue.cpp',
  'miss_stage.cpp',
  'packet_rules.cpp',
  'path_hints.cpp',
  'slow_path.cpp',
  'software_rss.cpp',
  'transmitter.cpp',
  'worker.cpp',
)
needs = [libs['snapshot']]
