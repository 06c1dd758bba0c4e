sources = files(
  'connection.cpp',
  'datagram.cpp',
  'events.cpp',
  'host_counts.cpp',
  'pool.cpp',
  'port_map.cpp',
  'table.cpp',
  'table_ports.cpp',
  'table_records.cpp',
  'tcp.cpp',
  'translate.cpp',
  'tuple_index.cpp',
)
needs = [libs['counters'], libs['eal'], libs['os'], libs['rules']]
