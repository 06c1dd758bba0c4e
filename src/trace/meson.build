trace_sources = files(
  'byte_stream.cpp',
  'capture_reader.cpp',
  'decompress.cpp',
  'erf_format.cpp',
  'frame_builder.cpp',
  'link_layer.cpp',
  'output_file.cpp',
  'pcap_format.cpp',
  'pcap_writer.cpp',
  'pcapng_format.cpp',
  'progress.cpp',
  'synthetic_rules.cpp',
  'traffic_generator.cpp',
  'traffic_preset.cpp',
  'tsh_format.cpp',
)
trace_needs = [config_dep, dependency('libpcap'), dependency('zlib'), dependency('libzstd'),
  dependency('liblzma'), cpp.find_library('bz2')]
trace_dep = declare_dependency(include_directories: headers, dependencies: trace_needs,
  link_with: static_library('trace', trace_sources, include_directories: headers, dependencies: trace_needs))
