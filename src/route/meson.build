sources = files(
  'changes.cpp',
  'fib.cpp',
  'live_fib.cpp',
  'next_hop_groups.cpp',
  'prefix_table.cpp',
  'range_table.cpp',
  'route_finder.cpp',
  'trie.cpp',
)
needs = [libs['eal']]
