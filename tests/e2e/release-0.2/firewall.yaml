# A stateless firewall between an office, its guests, its servers and the Internet.
interfaces:
  - {name: lan, device: "linux:veth0", addresses: [198.18.0.1/24]}
  - {name: wan, device: "linux:veth1", addresses: [198.18.1.1/24], tcp_mss: auto}
  - {name: dmz, device: "linux:veth2", addresses: [198.18.2.1/24]}
  - {name: guests, parent: lan, vlan: 20, addresses: [198.18.20.1/24]}
routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}

sets:
  blocked: [203.0.113.0/24]  # Or a published list: {file: firehol_level1.netset}
  admins: [198.18.0.10, 198.18.0.40-198.18.0.50]
  web: [http, https, 8000-8099]

chains:
  to-servers:
    - {name: admin-ssh, src: $admins, proto: tcp, dport: ssh}
    - {name: web, proto: tcp, dport: $web}
    - {name: no-other-connections, tcp_flags: "syn/syn,ack", action: reject}

rules:
  - {name: listed, src: $blocked, action: drop}
  - {name: spoofed, in: lan, not: {src: 198.18.0.0/24}, action: drop, log: true}
  - {name: ping-flood, icmp_type: echo-request, over_limit: 100/s, action: drop}
  - {name: guests-cap, in: guests, over_limit: 50Mbit/s, action: drop}
  - {name: calls, proto: udp, dport: sip, dscp: ef, action: continue}
  - {name: servers, out: dmz, jump: to-servers}
