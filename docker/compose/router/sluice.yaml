interfaces:
  - {name: lan, device: "linux:lan", addresses: [198.18.0.1/24]}
  - {name: wan, device: "linux:wan", addresses: [198.18.1.1/24]}
rules:
  - {name: no-telnet, proto: tcp, dport: 23, action: drop}
  - {name: ping, proto: icmp, dscp: 46}
cache: {policy: adaptive, compare: [lru, sp, hpc]}
stats: {listen: "0.0.0.0:9464"}
