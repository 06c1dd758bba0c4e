"""`kernel:NAME` interfaces: LAN hosts reach a far site through VXLAN and through a tun."""

import contextlib
import fcntl
import json
import os
import select
import socket
import struct
import threading

import pytest
from harness import TWO_WORKERS, eventually
from kernel_tables import explain, wait_for_route
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.layers.vxlan import VXLAN

NEAR = {4: "198.19.100.1", 6: "2001:db8:100::1"}  # The router's address in the tunnel.
PEER = {4: "198.19.100.2", 6: "2001:db8:100::2"}
FAR = {4: "198.19.200.1", 6: "2001:db8:200::1"}  # A host at the far site.
CLOSED_PORT = 7000
RULES = [
    {"proto": "udp", "dport": CLOSED_PORT, "action": "drop"},
    {"state": ["established", "related"]},
    {"in": ["lan", "wan"]},
    {"in": "vpn", "proto": ["udp", "icmp", "icmpv6"]},
    {"in": "vpn", "proto": "tcp", "dport": 80},
    {"action": "drop"},
]


@contextlib.contextmanager
def joined_tuns(*namespaces):
    """Gives two namespaces a tun0 each, and carries packets between them as a VPN daemon does."""
    set_interface, tun_without_prefix = 0x400454CA, 0x1001
    ends, is_done = [], threading.Event()
    for namespace in namespaces:
        with namespace.entered():
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(ends[-1], set_interface, struct.pack("16sH22x", b"tun0", tun_without_prefix))

    def relay():
        while not is_done.is_set():
            for end in select.select(ends, [], [], 0.05)[0]:
                with contextlib.suppress(OSError):  # The other end is still down.
                    os.write(ends[ends[0] == end], os.read(end, 65536))

    thread = threading.Thread(target=relay)
    thread.start()
    yield
    is_done.set()
    thread.join()
    for end in ends:
        os.close(end)


@contextlib.contextmanager
def joined_vxlans(*namespaces):
    for namespace, remote in zip(namespaces, ["198.18.1.2", "198.18.1.1"]):
        namespace.ip(f"link add tun0 type vxlan id 7 remote {remote} dstport 4789")
    yield
    for namespace in namespaces:
        namespace.ip("link delete tun0")


class Site:
    """The router with its LAN, and a tunnel to the host `far` on its WAN."""

    def __init__(self, network, join):
        self.network, self.join = network, join
        self.lan, self.far = network.add_host("lan"), network.add_host("wan")
        self.linux = network.add_namespace()
        self.linux.sysctl("ipv4/ip_forward", 1)  # As guides to VPNs say.
        self.far.ip(f"address add {FAR[4]} dev lo", f"address add {FAR[6]} dev lo")
        network.interfaces.append({"name": "vpn", "device": "kernel:tun0"})
        self.tunnel = network.cleanup.enter_context(contextlib.ExitStack())

    def start(self, **config):
        config = {"kernel": {"netns": self.linux.path}, "rules": RULES, "lcores": TWO_WORKERS} | config
        self.router = self.network.start(**config)
        return self.router

    def make_tunnel(self):
        self.tunnel.enter_context(self.join(self.linux, self.far))
        for namespace, own, other, beyond in (
            (self.linux, NEAR, PEER, FAR),
            (self.far, PEER, NEAR, self.lan.address),
        ):
            namespace.ip(
                "link set tun0 mtu 1400 up",
                f"address add {own[4]}/30 dev tun0",
                f"address add {own[6]}/64 dev tun0 nodad",
                f"route add {beyond[4]} via {other[4]}",
                f"route add {beyond[6]} via {other[6]}",
            )

    def wait_until_connected(self):
        for version in (4, 6):
            wait_for_route(self.router, f"{FAR[version]}/{32 if version == 4 else 128}")
            command = f"ping -n -c 1 -W 0.3 {FAR[version]}"
            eventually(lambda: "ttl=63" in self.lan.run(command, check=False), command)

    def connect(self, **config):
        self.start(**config)
        self.make_tunnel()
        self.wait_until_connected()

    def state_of_linux(self):
        """What a tunnel interface changes while the router runs."""
        rules = self.linux.run("ip -4 rule") + self.linux.run("ip -6 rule")
        return (
            [line for line in rules.splitlines() if "tun0" in line],
            self.linux.run("tc qdisc show dev tun0"),
            self.linux.run("tc filter show dev tun0 ingress")
            + self.linux.run("tc filter show dev tun0 egress"),
            "sluice" in self.linux.run("ip link"),
        )


@pytest.fixture(params=[joined_vxlans, joined_tuns], ids=["vxlan", "tun"])
def site(network, request):
    return Site(network, request.param)


def arrivals(source, target, address, port=0):
    """Sends 50 numbered datagrams, and then one to an open port. Returns the numbers that arrive."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with contextlib.ExitStack() as sockets:
        sender, receiver, witness = (
            sockets.enter_context(each.socket(family, socket.SOCK_DGRAM)) for each in (source, target, target)
        )
        receiver.bind((address, port))
        witness.bind((address, 0))
        for number in range(50):
            sender.sendto(bytes([number]), receiver.getsockname())
        sender.sendto(b"last", witness.getsockname())
        witness.recv(10)
        numbers = []
        while select.select([receiver], [], [], 0.1)[0]:
            numbers += receiver.recv(10)
        return numbers


@pytest.mark.root
def test_each_packet_arrives_once_and_none_passes_a_drop(site):
    site.connect()
    for version in (4, 6):
        for source, target, address in (
            (site.lan, site.far, FAR[version]),
            (site.far, site.lan, site.lan.address[version]),
            (site.far, site.linux, NEAR[version]),
        ):
            assert arrivals(source, target, address) == list(range(50))
            assert arrivals(source, target, address, CLOSED_PORT) == []
        site.lan.send_over_tcp(site.far, FAR[version], 300_000)
        # No rule lets TCP in to the router, so this works only if Linux's own packets are tracked.
        site.linux.send_over_tcp(site.far, FAR[version], 100_000)
        answer = site.far.run(f"ping -n -c 1 -t 1 {site.lan.address[version]}", check=False)
        assert f"From {NEAR[version]} " in answer and "exceeded" in answer
        answer = site.lan.run(f"ping -n -c 1 -M do -s 1420 {FAR[version]}", check=False)
        assert "mtu=1400" in answer.replace(" ", "")
    assert site.linux.counter("IpForwDatagrams") == site.linux.counter("Ip6OutForwDatagrams") == 0
    assert explain(site.router, FAR[4])["out"] == "vpn"
    assert "unusable" not in site.router.ask("routes", FAR[4]).stdout
    assert "warning" not in site.router.log() and "error" not in site.router.log()


@pytest.mark.root
def test_a_packet_that_is_encapsulated_twice_meets_the_rules_twice(network):
    site = Site(network, joined_vxlans)
    site.connect()
    inner = Ether(src="02:00:00:00:aa:01", dst=site.linux.link("tun0")["address"]) / IP(
        src=PEER[4], dst=NEAR[4]
    )
    sender, closed, opened = (
        network.cleanup.enter_context(each.socket(socket.AF_INET, socket.SOCK_DGRAM))
        for each in (site.far, site.linux, site.linux)
    )
    for receiver, port in ((closed, CLOSED_PORT), (opened, CLOSED_PORT + 1)):
        receiver.bind((NEAR[4], port))
        sender.sendto(
            bytes(VXLAN(flags="Instance", vni=7) / inner / UDP(dport=port) / b"twice"), (NEAR[4], 4789)
        )
    assert opened.recv(10) == b"twice"
    assert select.select([closed], [], [], 0)[0] == []


@pytest.mark.root
def test_linux_does_not_reset_translated_connections(site):
    forward = {"in": "vpn", "dst": NEAR[4], "proto": "tcp", "dport": 80, "dnat": f"{site.lan.address[4]}:80"}
    site.connect(nat=[{"out": "vpn", "snat": "masquerade"}, forward])
    for server, listens_at, client, goes_to, seen_as in (
        (site.far, FAR[4], site.lan, FAR[4], NEAR[4]),
        (site.lan, site.lan.address[4], site.far, NEAR[4], PEER[4]),
    ):
        with server.socket() as listener, client.socket() as connection:
            listener.bind((listens_at, 80))
            listener.listen()
            connection.connect((goes_to, 80))
            accepted, peer = listener.accept()
            with accepted:
                accepted.sendall(b"hello")
            assert (peer[0], connection.recv(5)) == (seen_as, b"hello")
    assert site.linux.counter("TcpInSegs") == site.linux.counter("TcpOutRsts") == 0


@pytest.mark.root
def test_the_device_may_come_and_go_and_is_left_as_it_was(site):
    site.make_tunnel()
    before = site.state_of_linux()
    router = site.start()
    site.wait_until_connected()
    assert site.state_of_linux() != before

    site.tunnel.close()
    router.wait_for_link("vpn", "down")
    site.make_tunnel()
    site.wait_until_connected()
    site.linux.run("tc qdisc delete dev tun0 clsact")
    eventually(lambda: "sluice" in site.state_of_linux()[2], "the filters to be put back")
    site.wait_until_connected()
    assert arrivals(site.far, site.linux, NEAR[4], CLOSED_PORT) == []

    router.kill()
    router = site.start()
    site.wait_until_connected()
    assert arrivals(site.far, site.linux, NEAR[4]) == list(range(50))
    router.stop()
    assert site.state_of_linux() == before


@pytest.mark.root
def test_a_device_that_cannot_be_diverted_is_not_used(network):
    site = Site(network, joined_tuns)
    site.make_tunnel()
    site.linux.run("tc qdisc add dev tun0 ingress")
    router = site.start()
    eventually(lambda: "use clsact in its place" in router.log(), "the error")
    router.wait_for_link("vpn", "down")
    assert " 0 received" in site.far.run(f"ping -n -c 1 -W 0.3 {site.lan.address[4]}", check=False)
    assert site.lan.counter("IcmpInEchos") == 0
    site.linux.run("tc qdisc delete dev tun0 ingress")
    site.wait_until_connected()


def test_check_explain_and_replay_need_no_devices(sluice, tmp_path):
    config = {
        "interfaces": [
            {"name": "core", "bond": ["0000:03:00.0", "0000:03:00.1"], "addresses": "198.18.0.1/24"},
            {"name": "office", "parent": "core", "vlan": 20},
            {"name": "vpn", "device": "kernel:wg0"},
        ],
        "kernel": {"netns": "router"},
        "routes": [{"prefix": "0.0.0.0/0", "dev": "wg0"}],
    }
    (tmp_path / "c.yaml").write_text(json.dumps(config))
    assert "warning" not in sluice("check", "-c", "c.yaml").stderr
    question = f"explain -c c.yaml --json --src 198.18.0.2 --dst {FAR[4]} --proto icmp"
    answer = json.loads(sluice(*question.split()).stdout)
    assert (answer["action"], answer["out"]) == ("forward", "vpn")
    sluice("gen", "in.pcap", "--packets", 100)
    sluice("replay", "-c", "c.yaml", "in.pcap", "--verdicts", "out.csv")
    assert ",forward,,vpn," in (tmp_path / "out.csv").read_text()
