sources = files(
  'adjacency.cpp',
  'rcu.cpp',
)
needs = [libs['classify'], libs['port'], libs['capture']]
