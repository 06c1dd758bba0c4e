# A router on both ports of a PCI NIC that is bound to vfio-pci. docs/deploying.md has the steps.
interfaces:
  - name: lan
    device: "0000:03:00.0"
    addresses: [198.18.0.1/24, "2001:db8:0::1/64"]
  - name: guests
    parent: lan
    vlan: 20
    addresses: [198.18.20.1/24]
  - name: wan
    device: "0000:03:00.1"
    addresses: [198.18.1.1/24, "2001:db8:1::1/64"]

routes:
  - {prefix: 0.0.0.0/0, via: [198.18.1.2, 198.18.1.3]}
  - {prefix: "::/0", via: "2001:db8:1::2"}

rules:
  - {name: guests-stay-out, in: guests, dst: 198.18.0.0/24, action: drop}

# Each worker gets an RX queue on each port. Choose CPUs on the NIC's NUMA node.
lcores:
  workers: [1]
  slow_path: [0]
  idle: poll
