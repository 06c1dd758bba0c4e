sources = files(
  'crc32c.cpp',
)
needs = []
