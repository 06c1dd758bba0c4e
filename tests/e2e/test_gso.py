"""GSO packets stay whole between the ports that can take them, and arrive intact wherever they go."""

import itertools
import socket
import time

import pytest
from harness import TWO_WORKERS, eventually, family_of

pytestmark = pytest.mark.root
SIZE = 4_000_000
UDP_SEGMENT, IP_MTU_DISCOVER, SO_RCVBUFFORCE = 103, 10, 33
KINDS = ["linux", "tap", "vhost"]


def start(network, kinds, mtus=(1500, 1500), guest=None, **config):
    """A router with a host on each port. On vhost, a second router stands for the guest."""
    hosts, interfaces, routes, guests = [], [], [], []
    for n, (name, kind, mtu) in enumerate(zip(("lan", "wan"), kinds, mtus)):
        device = f"net_tap{n},iface={name}" if kind == "tap" else f"linux:{name}"
        hosts.append(network.add_host(name, device, mtu, cable=kind != "tap"))
        interfaces.append(network.interfaces[n])
        if kind != "vhost":
            continue
        path = network.folder / f"{n}.sock"
        ours, theirs = ([f"198.19.{n}.{end}/24", f"2001:db8:f{n}::{end}/64"] for end in (1, 2))
        interfaces[n] = {"name": name, "device": f"net_vhost{n},iface={path}", "addresses": ours, "mtu": mtu}
        routes += [
            {"prefix": a, "via": b[:-3]} for a, b in zip((f"198.18.{n}.0/24", f"2001:db8:{n}::/64"), theirs)
        ]
        link = {
            "name": "link",
            "device": f"net_virtio_user0,path={path},queue_size=1024",
            "addresses": theirs,
            "mtu": mtu,
        }
        defaults = [{"prefix": "default", "via": each[:-3]} for each in ours]
        guests.append({"interfaces": [network.interfaces[n], link | (guest or {})], "routes": defaults})
    router = network.start(interfaces=interfaces, routes=routes, **config)
    for each in guests:
        network.start(**each)
    for name, kind, host in zip(("lan", "wan"), kinds, hosts):
        if kind == "tap":
            network.give_tap(name, host)
    eventually(lambda: router.log().count("link down") == router.log().count("link up"), "the links")
    for version in (4, 6):
        eventually(
            lambda: "ttl=" in hosts[0].run(f"ping -c 1 -W 1 {hosts[1].address[version]}", check=False),
            "a ping",
        )
    return router, *hosts


def mean_frame(router, port, direction, action):
    """The bytes of a frame that passes the port during `action`."""
    before = router.status()["ports"][port][direction]
    action()
    after = router.status()["ports"][port][direction]
    return (after["bytes"] - before["bytes"]) / (after["packets"] - before["packets"])


def send_udp_segments(sender, receiver, address, size=1200, may_fragment=False):
    """Forty datagrams in one send. Returns their source."""
    data = bytes(range(200)) * (size // 5)
    with sender.socket(family_of(address), socket.SOCK_DGRAM) as out, receiver.socket(
        family_of(address), socket.SOCK_DGRAM
    ) as back:
        back.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 20)
        back.bind((address, 0))
        if may_fragment:
            out.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, 0)
        out.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
        out.sendto(data, back.getsockname())
        datagrams = [back.recvfrom(65536) for _ in range(40)]
    assert [each for each, _ in datagrams] == [data[at : at + size] for at in range(0, len(data), size)]
    return datagrams[0][1][0]


@pytest.mark.parametrize("kinds", itertools.product(KINDS, KINDS), ids="-".join)
def test_whole_and_intact_between_each_pair_of_ports_also_through_nat(network, kinds):
    router, left, right = start(network, kinds, nat=[{"out": "wan", "snat": "masquerade"}])

    def errors():
        return [(port["rx_errors"], port["tx_errors"]) for port in router.status()["ports"].values()]

    before = errors()  # vhost counts the frames that were sent before its guest was ready.
    for version in (4, 6):
        assert (
            mean_frame(router, "wan", "tx", lambda: left.send_over_tcp(right, right.address[version], SIZE))
            > 3000
        )
        assert send_udp_segments(left, right, right.address[version]) != left.address[version]
    assert errors() == before


@pytest.mark.parametrize("kinds", itertools.product(KINDS, KINDS), ids="-".join)
def test_to_a_smaller_mtu(network, kinds):
    router, left, right = start(network, kinds, (1500, 1300))
    send_udp_segments(left, right, right.address[4], 1400, may_fragment=True)
    right.ip(
        "route replace default via 198.18.1.1 advmss 1460", "route replace ::/0 via 2001:db8:1::1 advmss 1440"
    )
    for version in (4, 6):
        left.send_over_tcp(right, right.address[version], SIZE)
        assert "mtu 1300" in left.run(f"ip route get {right.address[version]}")
    assert router.status()["drops"]["too_big"] >= 2


def test_it_segments_for_a_guest_that_has_not_agreed_to_tso(network):
    router, left, right = start(network, ("linux", "vhost"), guest={"gso": False}, lcores=TWO_WORKERS)
    assert mean_frame(router, "lan", "rx", lambda: left.send_over_tcp(right, right.address[4], SIZE)) > 3000
    assert mean_frame(router, "wan", "tx", lambda: left.send_over_tcp(right, right.address[6], SIZE)) < 1515


@pytest.mark.parametrize(
    "rule, stays_whole",
    [
        ({"length": "1501-65535", "action": "drop"}, False),
        ({"not": {"length": "0-1500"}, "action": "drop"}, False),
        ({"proto": "udp", "payload": r"(?s)^.{1201}", "action": "drop"}, False),
        ({"over_limit": {"rate": "100000/s", "burst": 100000}, "action": "drop"}, False),
        ({"proto": "tcp", "tcp_flags": "psh/psh", "action": "continue"}, False),
        ({"in": "wan", "length": "1501-65535", "action": "drop"}, True),
        ({"proto": "tcp", "tcp_flags": "none/all", "action": "drop"}, True),
        ({"proto": "icmp", "limit": "100/s"}, True),
    ],
)
def test_rules_that_could_tell_get_the_segments(network, rule, stays_whole):
    router, left, right = start(network, ("linux", "linux"), rules=[rule])
    assert (
        mean_frame(router, "lan", "rx", lambda: send_udp_segments(left, right, right.address[4])) > 3000
    ) == stays_whole
    assert router.status()["drops"]["rule"] == 0


def test_whole_across_a_vlan(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    network.middle.ip("link add trunk0 up type veth peer name trunk1", "link set trunk1 up")
    for n in (0, 1):
        trunk = {"name": "trunk", "device": f"linux:trunk{n}"}
        vlan = {"name": "seven", "parent": "trunk", "vlan": 7, "addresses": [f"198.19.0.{n + 1}/24"]}
        routes = [{"prefix": "default", "via": f"198.19.0.{2 - n}"}]
        router = network.start(interfaces=[network.interfaces[n], trunk, vlan], routes=routes)
    left.ping(right.address[4])
    assert mean_frame(router, "trunk", "rx", lambda: left.send_over_tcp(right, right.address[4], SIZE)) > 3000
    send_udp_segments(left, right, right.address[4])


def test_linux_beside_the_router_gets_the_segments(network):
    host, linux = network.add_host("lan"), network.add_namespace()
    network.start(kernel={"netns": linux.path})
    host.ping(host.gateway[4])
    send_udp_segments(host, linux, host.gateway[4])


def test_packets_that_wait_for_a_neighbor_cannot_starve_the_rest(network):
    router, left, right = start(network, ("linux", "linux"))
    with left.udp(4) as flood:
        flood.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1400)
        for n in range(400):
            flood.sendto(bytes(56_000), (f"198.18.1.{100 + n % 100}", 9))
            time.sleep(0.0005)
    left.send_over_tcp(right, right.address[4], SIZE)
    assert router.status()["ports"]["lan"]["rx_no_mbuf"] == 0
