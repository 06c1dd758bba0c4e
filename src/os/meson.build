sources = files(
  'memory.cpp',
  'poller.cpp',
  'wakeup.cpp',
)
needs = [threads]
