# A router on two virtual ports, to try on a capture:
#   sluice gen trace.pcap
#   sluice replay trace.pcap -c config/quickstart.yaml
interfaces:
  - {name: lan, device: "net_null0,no-rx=1", addresses: [198.18.0.1/24, "2001:db8:0::1/64"]}
  - {name: wan, device: "net_null1,no-rx=1", addresses: [198.18.1.1/24, "2001:db8:1::1/64"]}

routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}
  - {prefix: "::/0", via: "2001:db8:1::2"}

rules:
  - {name: no-telnet, proto: tcp, dport: 23, action: drop}
  - {name: dns, proto: udp, dport: 53, dscp: 46}
  - {name: web, proto: tcp, dport: [80, 443]}

cache:
  policy: adaptive
  size: 2KiB
  compare: [lru, fifo, sp, slru, hpc, lfu, probabilistic, lfc, l2a, wlru]
