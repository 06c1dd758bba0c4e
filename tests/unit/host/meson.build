sources = files(
  'icmp_test.cpp',
  'resolver_test.cpp',
)
needs = [host_dep]
