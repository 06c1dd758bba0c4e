sources = files(
  'bloom_model.cpp',
  'design.cpp',
  'dimension.cpp',
  'flow_cache.cpp',
  'homes.cpp',
  'model.cpp',
  'reuse_odds.cpp',
  'shadows.cpp',
  'stores.cpp',
)
needs = [libs['packet']]
