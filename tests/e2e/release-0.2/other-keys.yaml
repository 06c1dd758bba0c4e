# The keys of version 0.2 that its example configs did not use.
x-web: &web [80, 443]
interfaces:
  - {name: lan, device: net_null0, addresses: 198.18.0.1/24, mac: "02:00:00:00:00:01", mtu: 9000, gso: false, promiscuous: true}
  - {name: wan, device: net_null1, addresses: 198.18.1.1/24, comment: the uplink}
neighbors:
  - {address: 198.18.1.2, mac: "02:00:00:00:01:02", dev: wan}
  - {address: 198.18.1.3, mac: "02:00:00:00:01:03", interface: wan}
routes:
  - {prefix: default, via: [198.18.1.2, 198.18.1.3], metric: 10}
  - {prefix: 198.19.0.0/24, via: 198.18.0.9, interface: wan, onlink: true}
  - {prefix: 198.19.1.0/24, dev: wan}
  - {file: edge-blocked.txt, blackhole: true}
sets:
  listed: {file: edge-blocked.txt, optional: true}
nat:
  - {in: lan, sport: 500, local: false, fragment: false, snat: none}
  - {not: {dst: $listed}, snat: 198.18.1.8-198.18.1.9, proxy_arp: false}
chains:
  odd:
    - {icmp_type: 3, icmp_code: 4, action: return}
    - {length: 1000-9000, ttl: 1-5, match_dscp: ef, limit: {rate: 5/minute, burst: 20}, action: deny}
rules:
  - {jump: odd}
  - {proto: tcp, tcp_mss: 1400, action: continue}
  - {dst_before_nat: 198.18.1.1, dport_before_nat: *web, action: accept}
  - {name: pinned, proto: tcp, dport: telnet, via: 198.18.1.3, dev: wan}
conntrack: {max: 1000}
cache: {entries: 512, ways: 8, verify: true, hash: xor}
lcores: {workers: 0, slow_path: [], idle: poll, spread: never, miss_queue: 64}
inspect: {depth: 4KiB, flows: 100, timeout: 30s, on_full: drop}
stats: {interval: 5s, listen: 9464, file: stats.jsonl, max_rules: 10}
control: {socket: control.sock}
