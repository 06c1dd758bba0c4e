sources = files(
  'filter.cpp',
  'record_ring.cpp',
)
needs = [libs['eal'], dependency('libpcap', include_type: 'system')]
