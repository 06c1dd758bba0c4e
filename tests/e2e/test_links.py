"""VLANs, equal-cost paths, links that come and go, and the router's own end."""

import select
import signal
import socket

import pytest
from harness import TIMEOUT, TWO_WORKERS, eventually
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether

pytestmark = pytest.mark.root
SERVICE = "203.0.113.7"
SERVICES = {4: SERVICE, 6: "2001:db8:99::1"}


class Wiretap:
    """Sends and receives raw frames on a host's interface."""

    def __init__(self, host):
        self.socket = host.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.setsockopt(263, 8, 1)  # SOL_PACKET, PACKET_AUXDATA
        self.socket.bind(("eth0", 3))  # ETH_P_ALL

    def send(self, frame):
        self.socket.send(bytes(frame))

    def expect(self, wanted):
        """The first frame to arrive that is `wanted`, and its VLAN, which the kernel reports apart."""
        while True:
            data, [(_, _, details)], _, (_, _, kind, _, _) = self.socket.recvmsg(10000, 100)
            if kind != socket.PACKET_OUTGOING and wanted(frame := Ether(data)):
                return frame, int.from_bytes(details[16:18], "little") & 0xFFF


def test_a_vlan_is_an_interface_of_its_own(network):
    trunk, right = network.add_host("lan"), network.add_host("wan")
    network.interfaces += [{"name": "guests", "parent": "lan", "vlan": 20, "addresses": ["198.18.20.1/24"]}]
    wire = Wiretap(trunk)
    router = network.start()
    guest, guest_mac = "198.18.20.2", "02:00:00:00:20:02"
    announcement, vlan = wire.expect(lambda frame: ARP in frame and frame.psrc == "198.18.20.1")
    assert (vlan, announcement.pdst) == (20, "198.18.20.1")

    link = Ether(src=guest_mac, dst=announcement.hwsrc)
    request = IP(src=guest, dst=right.address[4]) / ICMP() / bytes(1472)
    wire.send(link / Dot1Q(vlan=21) / request)
    wire.send(link / Dot1AD(vlan=20) / Dot1Q(vlan=20) / IP(src=guest, dst=right.address[4]))
    wire.send(link / Dot1Q(vlan=20) / request)
    question, vlan = wire.expect(lambda frame: ARP in frame and frame.pdst == guest)
    assert vlan == 20
    wire.send(link / Dot1Q(vlan=20) / ARP(op=2, hwsrc=guest_mac, psrc=guest, pdst=question.psrc))
    reply, vlan = wire.expect(lambda frame: ICMP in frame)
    assert (vlan, reply.dst, reply[IP].src, reply[IP].len) == (20, guest_mac, right.address[4], 1500)

    wire.send(link / Dot1Q(vlan=20) / IP(src=guest, dst=right.address[4], ttl=1) / UDP())
    error, vlan = wire.expect(lambda frame: ICMP in frame)
    assert (vlan, error[IP].src, error[ICMP].type) == (20, "198.18.20.1", 11)
    assert router.stop()["drops"]["unknown_vlan"] == 2


def test_equal_cost_paths_avoid_a_link_that_is_down(network):
    left, first, second = network.add_host("lan"), network.add_host("one"), network.add_host("two")
    for host in (first, second):
        host.ip(f"address add {SERVICE}/32 dev lo")
    router = network.start(
        routes=[{"prefix": "203.0.113.0/24", "via": [first.address[4], second.address[4]]}],
        rules=[{"proto": "udp", "dport": 7001, "via": second.address[4]}],
        lcores=TWO_WORKERS,
    )
    for gateway in (first.address[4], second.address[4]):
        eventually(lambda: router.neighbors().get(gateway, {}).get("mac"), "a gateway, ahead of any traffic")
    senders = [left.udp(4, 20000 + number) for number in range(40)]
    receivers = {host.udp(4, port, SERVICE): host for host in (first, second) for port in (7000, 7001)}

    def paths(port):
        taken = []
        for sender in senders:
            sender.sendto(b"which way?", (SERVICE, port))
            [receiver] = select.select(receivers, [], [], TIMEOUT)[0]
            receiver.recv(100)
            taken.append(receivers[receiver])
        return taken

    usual = paths(7000)
    assert set(usual) == {first, second} and paths(7000) == usual
    assert set(paths(7001)) == {second}
    for flap in (1, 2, 3):
        first.ip("link set eth0 down")
        router.wait_for_link("one", "down", flap)
        assert set(paths(7000)) == {second}
        first.bring_up()
        router.wait_for_link("one", "up", flap)
        assert paths(7000) == usual


def two_paths(network):
    """A host, and two gateways that both have the SERVICES."""
    left, first, second = network.add_host("lan"), network.add_host("one"), network.add_host("two")
    for host in (first, second):
        host.ip(f"address add {SERVICES[4]} dev lo", f"address add {SERVICES[6]} dev lo")
    return left, first, second


@pytest.mark.parametrize("version", [4, 6])
def test_every_fragmented_datagram_arrives_over_equal_cost_paths(network, version):
    left, *gateways = two_paths(network)
    service = SERVICES[version]
    network.start(
        routes=[{"prefix": service, "via": [host.address[version] for host in gateways]}], lcores=TWO_WORKERS
    )
    receivers = [host.udp(version, 7000, service) for host in gateways]
    used = set()
    for port in range(20000, 20040):
        left.udp(version, port).sendto(bytes(3000), (service, 7000))
        [receiver] = select.select(receivers, [], [], TIMEOUT)[0]
        assert len(receiver.recv(4000)) == 3000
        used.add(receiver)
    assert len(used) == 2


@pytest.mark.parametrize("version", [4, 6])
def test_a_worse_metric_serves_while_the_better_link_is_down(network, version):
    left, better, worse = two_paths(network)
    service = SERVICES[version]
    router = network.start(
        routes=[
            {"prefix": service, "via": worse.address[version], "metric": 200},
            {"prefix": service, "via": better.address[version], "metric": 100},
        ]
    )
    sender = left.udp(version)
    receivers = {host.udp(version, 7000, service): host for host in (better, worse)}

    def path():
        sender.sendto(b"which way?", (service, 7000))
        [receiver] = select.select(receivers, [], [], TIMEOUT)[0]
        receiver.recv(100)
        return receivers[receiver]

    assert path() is better
    better.ip("link set eth0 down")
    router.wait_for_link("one", "down")
    assert path() is worse
    better.bring_up()
    router.wait_for_link("one", "up")
    assert path() is better


def test_it_recovers_when_its_interface_is_disabled_or_replaced(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start()
    faults = {
        "link set wan down": lambda: network.middle.ip("link set wan up"),
        "link delete wan": lambda: network.plug("wan", right),
    }
    for times, (fault, repair) in enumerate(faults.items(), 1):
        network.middle.ip(fault)
        router.wait_for_link("wan", "down", times)
        assert "Unreachable" in left.run(f"ping -n -c 1 {right.address[4]}", check=False)
        repair()
        router.wait_for_link("wan", "up", times)
        left.ping(right.address[4])
    assert router.stop()["drops"]["link_down"] == 2


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_drains_what_was_received(network, how):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start(lcores=TWO_WORKERS)
    with left.udp(4) as sender, right.udp(4) as receiver:
        sender.sendto(b"first", receiver.getsockname())
        receiver.recv(100)
        for port in range(1, 3000):  # Each is a new flow, and so waits for the slow path.
            with left.udp(4, 10000 + port) as other:
                other.sendto(b"more", receiver.getsockname())
        summary = router.stop(how)
        assert summary["drops"]["shutdown"] == summary["in_flight"] == 0
        assert right.counter("IpInReceives") == summary["packets"]["forwarded"]


def test_it_leaves_the_interface_as_it_was_and_restarts_after_a_kill(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    network.interfaces[0]["mac"] = "02:00:00:00:00:01"

    def settings():
        details = network.middle.run("ip -d link show lan").partition("\n")[2]
        return details, network.middle.run("ethtool -k lan")

    before = settings()
    router = network.start()
    left.ping(right.address[4])
    router.kill()
    assert settings() == before
    network.start()
    left.ping(right.address[4])
