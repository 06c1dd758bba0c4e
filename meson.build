project('sluice', 'cpp',
  version: '0.3.0',
  license: 'MIT',
  meson_version: '>=1.0',
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'warning_level=2', 'b_staticpic=false'])

cpp = meson.get_compiler('cpp')

# x86-64-v2 brings SSE4.2 and CRC32C. Code that wants wider vectors picks them at run time.
add_project_arguments('-march=x86-64-v2', '-Wshadow', '-Werror=switch', '-Wno-missing-field-initializers',
  '-DSLUICE_VERSION="@0@"'.format(meson.project_version()), language: 'cpp')
if get_option('portable')
  # Only inline functions pass 32-byte vectors, so their calling convention does not matter.
  add_project_arguments('-DSLUICE_PORTABLE', '-Wno-psabi', language: 'cpp')
endif
# GCC 12 reports these falsely inside std::string and std::vector (GCC bugs 105329 and 107852).
if cpp.get_id() == 'gcc'
  add_project_arguments('-Wno-restrict', '-Wno-stringop-overflow', language: 'cpp')
else
  # Clang reports this inside GCC 12's std::stable_sort.
  add_project_arguments('-Wno-deprecated-declarations', language: 'cpp')
endif
if get_option('b_sanitize') != 'none'
  # Any finding is fatal, and so is an index past the end of a span or container.
  add_project_arguments('-fno-sanitize-recover=all', '-D_GLIBCXX_ASSERTIONS', '-g1', language: 'cpp')
elif meson.version().version_compare('>=1.4')
  # Meson turns libstdc++'s bounds checks on by itself, which would slow the workers.
  add_project_arguments('-U_GLIBCXX_ASSERTIONS', language: 'cpp')
endif
if get_option('fuzz')
  add_project_arguments('-fsanitize=fuzzer-no-link',
    '-fsanitize-coverage-allowlist=' + meson.current_source_dir() / 'tests/fuzz/coverage.txt', language: 'cpp')
  add_project_link_arguments('-fsanitize=fuzzer-no-link', language: 'cpp')
endif

headers = include_directories('include')
threads = dependency('threads')
fmt = dependency('fmt', include_type: 'system')
spdlog = dependency('spdlog', include_type: 'system')
json = dependency('nlohmann_json', include_type: 'system')
# DPDK's own -march would also tune for Nehalem, whose choices are slow on later CPUs.
dpdk = declare_dependency(compile_args: ['-DALLOW_EXPERIMENTAL_API', '-mtune=generic'],
  dependencies: dependency('libdpdk', version: '>=22.11', include_type: 'system'))
if get_option('b_sanitize') == 'thread'
  subdir('tests/sanitize')
endif

# A folder uses only those before it. Each lists its `sources` and what it `needs`, and becomes libs[NAME].
folders = [
  'arch', 'packet', 'cache', 'os', 'text', 'config', 'trace', 'counters',
  'eal', 'route', 'rules', 'inspect', 'conntrack', 'classify',
  'port', 'capture', 'snapshot', 'datapath', 'host', 'kernel', 'runtime',
  'stats', 'control', 'replay', 'import', 'lab', 'cli',
]
installed = ['arch', 'packet', 'cache']  # For other programs to embed.
# Under a sanitizer these take longer to optimise than to run, unless they are fuzzed.
unoptimised = []
if get_option('b_sanitize') != 'none'
  unoptimised = ['runtime', 'stats', 'replay', 'lab', 'cli']
  unoptimised += get_option('fuzz') ? [] : ['config', 'kernel', 'control', 'import']
endif
# The pipeline is many short loops, which run about 2% faster if none straddles a fetch block needlessly.
aligned_loops = cpp.get_id() == 'gcc' ? ['-falign-loops=32', '-falign-functions=64'] : []
libs = {}
archives = {}
foreach folder : folders
  subdir('src' / folder)
  archive = static_library('sluice-' + folder, sources, include_directories: headers, dependencies: needs,
    cpp_args: folder == 'datapath' ? aligned_loops : [],
    install: folder in installed, override_options: folder in unoptimised ? ['optimization=0'] : [])
  archives += {folder: archive}
  libs += {folder: declare_dependency(include_directories: headers, dependencies: needs, link_with: archive)}
endforeach

sluice = executable('sluice', 'src/cli/main.cpp', dependencies: libs['cli'], install: true)

custom_target(output: 'sluice.1', command: [files('src/cli/shell/manual_page.py'), sluice], capture: true,
  build_by_default: get_option('b_sanitize') == 'none', install: true, install_dir: get_option('mandir') / 'man1')
custom_target(output: 'sluice.schema.json', command: [sluice, 'schema'], capture: true,
  build_by_default: get_option('b_sanitize') == 'none', install: true, install_dir: get_option('datadir') / 'sluice')
install_data('src/cli/shell/sluice.bash', rename: 'sluice',
  install_dir: get_option('datadir') / 'bash-completion/completions')
manual = get_option('datadir') / 'doc/sluice'
install_data('README.md', install_dir: manual)
install_subdir('docs', install_dir: manual)
install_subdir('config', install_dir: manual)
install_subdir('contrib', strip_directory: true, install_dir: get_option('datadir') / 'sluice')

foreach folder : installed
  install_subdir('include/sluice' / folder, install_dir: get_option('includedir') / 'sluice')
endforeach
import('pkgconfig').generate(name: 'sluice', description: 'The flow cache of the Sluice router',
  libraries: [archives['cache'], archives['packet'], archives['arch']],
  extra_cflags: get_option('portable') ? ['-DSLUICE_PORTABLE'] : ['-msse4.2'])

# tools/bench preloads this into every contender.
if get_option('b_sanitize') != 'thread'
  shared_module('lean-port', 'tools/benchmark/lean_port.cpp', build_by_default: false,
    dependencies: [dpdk, dependency('libpcap', include_type: 'system')])
endif

if get_option('tests')
  subdir('tests')
  subdir('examples')
endif
