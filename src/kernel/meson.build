sources = files(
  'connection_adoption.cpp',
  'connection_mirror.cpp',
  'ctnetlink.cpp',
  'diversion.cpp',
  'messages.cpp',
  'mirror.cpp',
  'netns.cpp',
  'provision.cpp',
  'route_listing.cpp',
  'route_mirror.cpp',
  'table_reader.cpp',
  'tap.cpp',
  'tunnel.cpp',
)
needs = [libs['route'], libs['port'], libs['host'], libs['conntrack']]
