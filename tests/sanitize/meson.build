# What ThreadSanitizer must be told of DPDK, whose libraries it cannot see into. Nothing is suppressed.
dpdk = declare_dependency(dependencies: dpdk,
  compile_args: ['-DRTE_USE_C11_MEM_MODEL', '-mllvm=-tsan-distinguish-volatile',
    '-include' + meson.current_source_dir() / 'ring_order.hpp'])
dpdk = declare_dependency(dependencies: dpdk,
  link_with: static_library('handoffs', 'handoffs.cpp', 'volatile_access.cpp',
    dependencies: [dpdk, cpp.find_library('rte_net_ring')]),
  link_args: ['-Wl,--wrap=rte_mempool_create,--wrap=rte_eth_from_rings',
    '-Wl,--wrap=rte_thread_register,--wrap=rte_thread_unregister'])
