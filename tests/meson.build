# Assertions hold __FILE__. With the clone's folder in it, ccache could not share a test between clones.
gtest = declare_dependency(compile_args: '-fmacro-prefix-map=@0@/='.format(meson.project_source_root()),
  dependencies: [dependency('gtest_main', include_type: 'system'), dependency('gmock', include_type: 'system')])
test_headers = include_directories('.')

# Each folder of unit/ lists its files in `sources` and gets one program, NAME_test.
foreach folder : folders
  if import('fs').is_dir('unit' / folder)
    subdir('unit' / folder)
    program = executable(folder + '_test', sources, include_directories: test_headers,
      dependencies: [gtest, needs], override_options: ['optimization=1'])
    test(folder, program, suite: 'unit', protocol: 'gtest', timeout: 600, is_parallel: false)
  endif
endforeach

subdir('perf')
if get_option('fuzz')
  subdir('fuzz')
endif
