# A router that sends sFlow to FastNetMon, and drops UDP to the hosts that FastNetMon finds flooded.
# `tools/lab flood` runs this file, and docs/attacks.md explains it.
interfaces:
  - {name: lan, device: "linux:veth-lan", addresses: [198.18.0.1/24, "2001:db8:0::1/64"]}
  - {name: wan, device: "linux:veth-wan", addresses: [198.18.1.1/24, "2001:db8:1::1/64"]}

# A rate of 10 suits the lab's small flood. Use 1000 or more on a real link.
sflow: {collector: "127.0.0.1:6343", rate: 10}

sets:
  flooded: {dynamic: true, timeout: 1d}

rules:
  - {name: flood, in: wan, dst: $flooded, proto: udp, action: drop}
