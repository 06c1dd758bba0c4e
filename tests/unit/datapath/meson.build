sources = files(
  'adjacency_test.cpp',
  'bypass_test.cpp',
  'cached_denial_test.cpp',
  'capture_order_test.cpp',
  'churn_test.cpp',
  'fast_path_test.cpp',
  'firewall_property_test.cpp',
  'fragments_test.cpp',
  'framing_test.cpp',
  'gathering_test.cpp',
  'hashing_test.cpp',
  'live_rules_property_test.cpp',
  'miss_queue_test.cpp',
  'overload_test.cpp',
  'packet_rules_test.cpp',
  'pipeline_test.cpp',
  'ring_test.cpp',
  'sampling_test.cpp',
  'stateful_property_test.cpp',
  'tracking_test.cpp',
  'uplinks_test.cpp',
  'verdict_property_test.cpp',
)
if get_option('b_sanitize') != 'none'
  sources += files('allocation_test.cpp')
endif
needs = [libs['runtime']]
