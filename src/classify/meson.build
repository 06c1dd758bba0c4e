sources = files(
  'chain_walk.cpp',
  'explanation.cpp',
  'guards.cpp',
  'inspector.cpp',
  'rule_set.cpp',
  'tables.cpp',
)
needs = [libs['counters'], libs['inspect']]
