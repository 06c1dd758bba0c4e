"""Route files as `ip route` prints them under each of its options, against the kernel's own look-ups."""

import json

import pytest
from harness import Namespace, eventually
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap
from virtual_router import write_capture

pytestmark = pytest.mark.root

ADDRESSES = {"eth0": ["198.18.0.1/24", "2001:db8::1/64"], "eth1": ["198.18.1.1/24", "2001:db8:1::1/64"]}
ROUTES = """\
route add default via 198.18.0.254 dev eth1 onlink metric 5 realm 3/4
route add default via 198.18.0.2 metric 600
route add 192.0.2.1 dev eth0 scope link
route add 10.0.0.0/8 via 192.0.2.1 mtu lock 1400 rtt 10ms features ecn congctl lock cubic
route add 10.1.0.0/16 nexthop via 198.18.0.3 nexthop via inet6 fe80::5 dev eth1
route add 10.2.0.0/16 via inet6 fe80::5 dev eth1 proto 99
route add unreachable 10.3.0.0/16
route add 10.4.0.0/16 tos 0x28 via 198.18.0.2
route add 10.5.0.0/16 via 198.18.0.2 table 7
nexthop add id 1 via 198.18.0.7 dev eth0
nexthop add id 2 via 198.18.1.7 dev eth1
nexthop add id 3 group 1/2,3
nexthop add id 4 blackhole
nexthop add id 5 group 1/2 type resilient buckets 8
nexthop add id 6 via fe80::7 dev eth1
nexthop add id 7 via 198.18.0.9 dev eth1 onlink
route add 10.11.0.0/16 nhid 1
route add 10.13.0.0/16 nhid 3
route add 10.14.0.0/16 nhid 4
route add 10.15.0.0/16 nhid 5
route add 10.16.0.0/16 nhid 6
route add 10.17.0.0/16 nhid 7
route add ::/0 via fe80::6 dev eth1 expires 600
route add blackhole ::/0 metric 2000
route add 2001:db8:7::/48 nexthop via 2001:db8::7 nexthop via 2001:db8:1::8
route add 2001:db8:8::/48 nhid 6
route add 2001:db8:9::9 dev eth0
route add 2001:db8:a::/48 via 2001:db8:9::9 dev eth0 pref high
route add prohibit 2001:db8:b::/48
""".splitlines()
DESTINATIONS = [
    "203.0.113.9",
    *(f"10.{number}.0.1" for number in (0, 1, 2, 3, 4, 5, 11, 13, 14, 15, 16, 17)),
    *(f"2001:db8:{number}::1" for number in ("7", "8", "a", "b", "ff")),
]


def kernel_paths(linux, destination):
    """The (device, gateway) pairs of the route that the kernel chooses; none if it drops the packet."""
    answer = linux.run(f"ip -j route get fibmatch {destination}", check=False)
    route = json.loads(answer)[0] if answer.startswith("[") else {"nexthops": []}
    return {
        (path["dev"], path.get("gateway") or path["via"]["host"]) for path in route.get("nexthops", [route])
    }


def listings(linux):
    """Yields the commands of each way to list the routes, and their output."""

    def listing(*commands):
        return commands, "".join(linux.run(f"ip {command}") for command in commands)

    for options in (
        "",
        "-j",
        "-j -p -d",
        "-d -s -s",
        "-d -s -o",
        "-j -d -s",
        "-d -N",
        "-j -N",
        "-c=always -d",
    ):
        yield listing(f"{options} route", f"{options} -6 route")
    for options in ("-N", "-j -d"):
        yield listing(f"{options} route show table all")
    linux.sysctl("ipv4/nexthop_compat_mode", 0)
    for options in ("-d", "-j", "-s", "-s -o"):
        yield listing(f"{options} route show table all", f"{options} nexthop")


def test_every_listing_forwards_as_the_kernel_does(sluice, tmp_path):
    linux = Namespace()
    linux.ip("link add eth0 up type veth peer name eth1", "link set eth1 up")
    linux.ip(*(f"address add {address} dev {name}" for name in ADDRESSES for address in ADDRESSES[name]))
    eventually(lambda: "NO-CARRIER" not in linux.run("ip link"), "the links to come up")
    linux.ip(*ROUTES)
    expected = {destination: kernel_paths(linux, destination) for destination in DESTINATIONS}
    assert expected["203.0.113.9"] == {("eth1", "198.18.0.254")} and not expected["10.14.0.1"]

    hops = {f"02:00:00:00:01:{i:02x}": hop for i, hop in enumerate(sorted(set().union(*expected.values())))}
    config = {
        "interfaces": [
            {"name": f"to-{name}", "device": f"linux:{name}", "addresses": ADDRESSES[name]}
            for name in ADDRESSES
        ],
        "neighbors": [{"dev": dev, "address": gateway, "mac": mac} for mac, (dev, gateway) in hops.items()],
        "routes": [{"file": "table"}],
    }
    (tmp_path / "sluice.yaml").write_text(json.dumps(config))
    flows = [(destination, port) for destination in DESTINATIONS for port in range(4000, 4016)]
    write_capture(tmp_path / "in.pcap", (udp_frame_to(*flow) for flow in flows))

    for commands, table in listings(linux):
        (tmp_path / "table").write_text(table)
        sluice("replay", "in.pcap", "-c", "sluice.yaml", "--out", "out.pcap")
        taken = {destination: set() for destination in DESTINATIONS}
        for frame in rdpcap(str(tmp_path / "out.pcap")):
            taken[frame.payload.dst].add(hops[frame.dst])
        assert taken == expected, commands


def udp_frame_to(destination, port):
    ip = (
        IPv6(src="2001:db8::99", dst=destination)
        if ":" in destination
        else IP(src="198.18.0.99", dst=destination)
    )
    return bytes(Ether(src="02:00:00:00:00:aa", dst="02:00:00:00:00:01") / ip / UDP(sport=port, dport=9))


@pytest.mark.parametrize(
    "gateway, table",
    [
        ("198.18.0.254", "203.0.113.0/24 via 198.18.0.254 dev wan onlink"),
        ("192.0.2.1", "203.0.113.0/24 via 192.0.2.1 dev wan\n192.0.2.1 dev wan scope link"),
    ],
    ids=["onlink", "link_route"],
)
def test_a_gateway_outside_its_interfaces_subnet_is_resolved_there(network, tmp_path, gateway, table):
    left, right = network.add_host("lan"), network.add_host("wan")
    right.ip(f"address add {gateway}/32 dev eth0", "address add 203.0.113.9/32 dev lo")
    (tmp_path / "table").write_text(table)
    network.start(routes=[{"file": str(tmp_path / "table")}])
    assert "ttl=63" in left.ping("203.0.113.9")
