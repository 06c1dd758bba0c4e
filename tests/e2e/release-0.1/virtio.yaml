# A router between a virtual machine and a virtual switch, over vhost-user sockets.
interfaces:
  # The router makes this socket, and QEMU connects to it.
  - name: guest
    device: net_vhost0,iface=/run/sluice/guest.sock,queues=2
    mac: 02:00:00:00:00:01
    addresses: [198.18.0.1/24]
  # The switch (Open vSwitch, VPP or dpdk-testpmd) makes this one, so it starts first.
  - name: switch
    device: net_virtio_user0,path=/run/sluice/switch.sock,queues=2,queue_size=1024
    mac: 02:00:00:00:01:01
    addresses: [198.18.1.1/24]

routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}

lcores:
  workers: [0, 1]
