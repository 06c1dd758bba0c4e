sources = files(
  'covering_rules.cpp',
  'decision_graph.cpp',
  'dynamic_set.cpp',
  'graph_builder.cpp',
  'hidden_rules.cpp',
  'host_table.cpp',
  'limiter.cpp',
  'lost_fragments.cpp',
  'mask_search.cpp',
  'match.cpp',
  'match_set.cpp',
  'rate_limiter.cpp',
  'rule_block.cpp',
  'rule_expansion.cpp',
  'rule_index.cpp',
)
needs = [libs['route']]
