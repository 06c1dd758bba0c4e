"""Three hosts around a router that is first Linux and then Sluice, for tests that compare the two."""

import contextlib
import socket
from ipaddress import ip_address

from harness import eventually
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

NAMES = ["lan", "wan", "dmz"]
ROUTER_MAC = "02:00:00:00:00:01"
# The networks beyond each host, which forwards nothing and so never answers.
BEYOND = [{4: f"198.19.{n}.0", 6: f"2001:db8:9{n}::"} for n in range(3)]
MARK = b"compared"
LAST_PORT = 9  # The firewall must let UDP to this port pass.


def address(version, network, host):
    return str(ip_address(BEYOND[network][version]) + host)


def add_hosts(network, names=NAMES):
    hosts = [network.add_host(name) for name in names]
    network.middle.ip(*(f"link set {name} address {ROUTER_MAC}" for name in names))
    return hosts


def routing_of(hosts):
    """The keys of a config that routes as linux_routing() does."""
    ways = [(host, version, beyond[version]) for host, beyond in zip(hosts, BEYOND) for version in (4, 6)]
    return {
        "neighbors": [{"address": host.address[version], "mac": host.mac} for host, version, _ in ways],
        "routes": [
            {"prefix": f"{first}/{24 if version == 4 else 64}", "via": host.address[version]}
            for host, version, first in ways
        ],
    }


@contextlib.contextmanager
def linux_routing(network):
    """In this block the router's namespace routes by itself."""
    linux, names = network.middle, [each["name"] for each in network.interfaces]
    for setting, value in {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/icmp_ratemask": 0,
        "ipv6/icmp/ratemask": "\n",
    }.items():
        linux.sysctl(setting, value)
    for name, host, beyond in zip(names, network.hosts, BEYOND):
        linux.sysctl(f"ipv6/conf/{name}/disable_ipv6", 0)
        for version, prefix in zip((4, 6), host.gateway_prefixes):
            linux.ip(
                f"address add {prefix} dev {name}",
                f"neighbor replace {host.address[version]} lladdr {host.mac} dev {name}",
                f"route add {beyond[version]}/{24 if version == 4 else 64} via {host.address[version]}",
            )
    yield linux
    linux.run("nft flush ruleset")
    linux.sysctl("ipv4/ip_forward", 0)
    linux.sysctl("ipv6/conf/all/forwarding", 0)
    for name in names:
        linux.sysctl(f"ipv6/conf/{name}/disable_ipv6", 1)
        linux.ip(f"address flush dev {name}")


def exchange(hosts, sent, outcome_in, expected=0):
    """What comes of each packet. It waits for `expected` outcomes, and for a last packet to each host."""
    wires = [host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) for host in hosts]
    for wire in wires:
        wire.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
        wire.bind(("eth0", 0))
        wire.setblocking(False)
    outcomes, ends = {}, set()

    def all_are_in():
        for host, wire in enumerate(wires):
            try:
                while frame := wire.recv(2048):
                    if b"the last" in frame:
                        ends.add(host)
                    number, outcome = outcome_in(frame, host)
                    outcomes.update({number: outcome} if outcome else {})
            except BlockingIOError:
                pass
        return len(ends) == len(hosts) and len(outcomes) >= expected

    for here, frame in sent:
        wires[here].send(frame)
    for here, wire in enumerate(wires):
        ip = IP(src=address(4, here, 1), dst=address(4, (here + 1) % 3, 1))
        wire.send(bytes(Ether(dst=ROUTER_MAC) / ip / UDP(dport=LAST_PORT) / b"the last"))
    eventually(all_are_in, "the packets")
    for wire in wires:
        wire.close()
    return outcomes
