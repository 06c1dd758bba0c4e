sources = files(
  'arch_test.cpp',
)
needs = [libs['arch']]
