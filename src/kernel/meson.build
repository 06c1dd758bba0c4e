sources = files(
  'messages.cpp',
  'mirror.cpp',
  'netns.cpp',
  'provision.cpp',
  'route_mirror.cpp',
  'tap.cpp',
)
needs = [libs['route'], libs['port'], libs['host']]
