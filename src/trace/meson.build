sources = files(
  'capture_reader.cpp',
  'erf_format.cpp',
  'frame_builder.cpp',
  'link_layer.cpp',
  'output_file.cpp',
  'pcap_format.cpp',
  'pcap_writer.cpp',
  'pcapng_blocks.cpp',
  'pcapng_format.cpp',
  'progress.cpp',
  'synthetic_rules.cpp',
  'traffic_generator.cpp',
  'tsh_format.cpp',
)
needs = [libs['cache'], libs['text'], dependency('libpcap')]
