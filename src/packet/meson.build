sources = files(
  'address.cpp',
  'checksum.cpp',
  'fate.cpp',
  'hash.cpp',
  'parse.cpp',
  'plain_groups.cpp',
  'tcp_mss.cpp',
)
needs = [libs['arch'], fmt]
