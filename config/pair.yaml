# One of two redundant NAT gateways; see docs/failover.md. For the other, swap 11 and 12 here and in
# pair.conntrackd.conf. keepalived gives the active router the addresses that end in 1.
interfaces:
  - {name: lan, device: "linux:veth-lan", addresses: [198.18.0.11/24, "2001:db8::11/64"]}
  - {name: wan, device: "linux:veth-wan", addresses: [198.18.1.11/24, "2001:db8:1::11/64"]}
kernel: {netns: router}
routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}
  - {prefix: "::/0", via: "2001:db8:1::2"}
# A connection can move only if both routers translate to the same address, so this is not masquerade.
# Linux answers ARP and NDP for that address on the active router alone.
nat:
  - {out: wan, snat: 198.18.1.1, proxy_arp: false}
  - {out: wan, snat: "2001:db8:1::1", proxy_arp: false}
  - {dst: 198.18.1.1, proto: tcp, dport: 8080, dnat: "198.18.0.2:80", proxy_arp: false}
  - {dst: "2001:db8:1::1", proto: tcp, dport: 8080, dnat: "[2001:db8::2]:80", proxy_arp: false}
rules:
  - {name: replies, state: [established, related]}
  - {name: broken, state: invalid, action: drop}
  - {name: outbound, in: lan}
  - {name: forwarded-ports, has_dnat: true}
  - {name: closed, action: drop}
