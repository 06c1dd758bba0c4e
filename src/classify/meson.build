sources = files(
  'chain_walk.cpp',
  'checklists.cpp',
  'explanation.cpp',
  'guards.cpp',
  'inspector.cpp',
  'nat.cpp',
  'open_ports.cpp',
  'question.cpp',
  'resolve.cpp',
  'rule_effects.cpp',
  'rule_set.cpp',
  'steering.cpp',
  'tables.cpp',
)
needs = [libs['conntrack'], libs['inspect']]
