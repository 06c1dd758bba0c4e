sources = files(
  'gateway_monitor_test.cpp',
  'host_thread_test.cpp',
  'icmp_test.cpp',
  'link_change_test.cpp',
  'mld_test.cpp',
  'resolver_test.cpp',
)
needs = [libs['runtime']]
