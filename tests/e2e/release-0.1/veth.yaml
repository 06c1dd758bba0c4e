# A router between two kernel interfaces: veth pairs, or NICs that stay with their kernel driver.
# tools/lab runs this file. Give the interfaces no addresses in Linux: the router has its own.
interfaces:
  - name: lan
    device: linux:veth-lan
    addresses: [198.18.0.1/24, "2001:db8:0::1/64"]
  - name: wan
    device: linux:veth-wan
    addresses: [198.18.1.1/24, "2001:db8:1::1/64"]

routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}
  - {prefix: "::/0", via: "2001:db8:1::2"}

rules:
  - {name: no-telnet, proto: tcp, dport: 23, action: drop}
  - {name: voice, in: lan, proto: udp, dport: [5060, 10000-20000], dscp: 46}
