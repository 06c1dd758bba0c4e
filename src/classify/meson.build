sources = files(
  'chain_walk.cpp',
  'explanation.cpp',
  'guards.cpp',
  'inspector.cpp',
  'nat.cpp',
  'open_ports.cpp',
  'question.cpp',
  'resolve.cpp',
  'rule_set.cpp',
  'tables.cpp',
)
needs = [libs['conntrack'], libs['inspect']]
