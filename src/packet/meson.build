sources = files(
  'address.cpp',
  'checksum.cpp',
  'fate.cpp',
  'hash.cpp',
  'parse.cpp',
  'tcp_mss.cpp',
)
needs = [fmt]
