packet_sources = files(
  'address.cpp',
  'checksum.cpp',
  'fate.cpp',
  'hash.cpp',
  'parse.cpp',
)
packet_needs = [fmt]
packet_library = static_library('sluice-packet', packet_sources, include_directories: headers,
  dependencies: packet_needs, install: true)
packet_dep = declare_dependency(include_directories: headers, dependencies: packet_needs, link_with: packet_library)
