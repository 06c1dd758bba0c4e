sources = files(
  'decision_graph.cpp',
  'graph_builder.cpp',
  'hidden_rules.cpp',
  'mask_search.cpp',
  'match.cpp',
  'rule_expansion.cpp',
  'rule_index.cpp',
)
needs = [libs['route']]
