sources = files(
  'ethdev_filters.cpp',
  'ethdev_port.cpp',
  'ethdev_setup.cpp',
  'memif_call.cpp',
  'framing.cpp',
  'gso.cpp',
  'kernel_interface.cpp',
  'kernel_overrides.cpp',
  'kernel_port.cpp',
  'kernel_receiver.cpp',
  'links.cpp',
  'looped_capture_port.cpp',
  'offload.cpp',
  'offload_receiver.cpp',
  'preflight.cpp',
  'punt_queues.cpp',
  'ring_port.cpp',
  'tap_port.cpp',
  'virtio_port.cpp',
)
# pkg-config leaves the drivers out, since the EAL loads them; these are called directly.
needs = [libs['counters'], libs['eal'], libs['trace'], dependency('libpcap', include_type: 'system'),
  cpp.find_library('rte_bus_vdev'), cpp.find_library('rte_net_ring'), cpp.find_library('rte_net_vhost')]
