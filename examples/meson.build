test('embed_cache', executable('embed_cache', 'embed_cache.cpp', dependencies: cache_dep), suite: 'unit')
