# An office's edge router. Its routes come from BIRD, which runs in the network namespace `edge`:
#   sluice run -c edge.yaml
#   ip netns exec edge bird -c edge.bird.conf
interfaces:
  - {name: lan, device: "linux:eth1", addresses: [198.18.0.1/24, "2001:db8::1/64"]}
  - {name: wan, device: "linux:eth2", addresses: [198.18.1.1/24, "2001:db8:1::1/64"], tcp_mss: auto}
  - {name: phones, parent: lan, vlan: 10, addresses: [198.18.10.1/24]}
  - {name: guests, parent: lan, vlan: 20, addresses: [198.18.20.1/24]}
kernel: {netns: edge}
sflow: {collector: "127.0.0.1:6343", netns: edge}  # For sfcapd or FastNetMon in that namespace.

sets:
  blocked: {file: edge-blocked.txt}
  banned: {dynamic: true, timeout: 1h}  # sluice set add banned ADDRESS
  inside: [198.18.0.0/24, 198.18.10.0/24, 198.18.20.0/24, "2001:db8::/64"]
  provider: [198.18.1.2, "2001:db8:1::2"]

nat:
  - {name: office, out: wan, src: 0.0.0.0/0, snat: masquerade}  # IPv6 is routed untranslated.
  - {name: web-in, in: wan, dst: 198.18.1.1, proto: tcp, dport: https, dnat: "198.18.0.10:443"}

chains:
  to-router:
    - {name: bgp, in: wan, src: $provider, proto: tcp, dport: 179}
    - {name: ping, icmp_type: echo-request, limit: 100/s}
    - {name: dns-and-dhcp, not: {in: wan}, proto: udp, dport: [53, 67]}
    - {name: router-closed, action: drop}

rules:
  - {name: listed-source, src: $blocked, action: drop}
  - {name: listed-destination, dst: $blocked, action: reject, reject_with: admin-prohibited}
  - {name: banned, src: $banned, action: drop}
  - {name: spoofed, in: wan, fails_rpf: strict, action: drop, log: true}
  - {name: guests-up, in: guests, over_limit: {rate: 20Mbit/s, per: src}, action: drop}
  - {name: guests-down, in: wan, out: guests, over_limit: {rate: 50Mbit/s, per: dst}, action: drop}
  - {name: voice, in: phones, proto: udp, dscp: ef, action: continue}
  - {name: replies, state: [established, related]}
  - {name: for-the-router, local: true, jump: to-router}
  - {name: broken, state: invalid, action: drop}
  - {name: greedy-guests, in: guests, over_connections: {count: 500, per: src}, action: reject}
  - {name: web-flood, in: wan, has_dnat: true, over_limit: {rate: 200/s, per: src}, add_src_to: banned, action: drop}
  - {name: outbound, src: $inside, out: wan}
  - {name: web, has_dnat: true}
default_action: drop
