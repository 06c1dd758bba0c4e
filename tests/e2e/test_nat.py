"""Linux hosts behind a router with state, masquerade and a port forward, on two workers."""

import json
import os
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import TIMEOUT, TWO_WORKERS, eventually, family_of
from virtual_router import udp_frame, write_capture

pytestmark = pytest.mark.root
VERSIONS = pytest.mark.parametrize("version", [4, 6])


class Office:
    def __init__(self, network, **sections):
        self.lan, self.wan, self.guest = (
            network.add_host("lan"),
            network.add_host("wan"),
            network.add_host("guest"),
        )
        network.interfaces[1]["mtu"] = 1400
        self.outer = self.wan.gateway
        targets = {4: f"{self.lan.address[4]}:80", 6: f"[{self.lan.address[6]}]:80"}
        forwards = [
            {"dst": self.outer[version], "proto": ["tcp", "udp"], "dport": 8080, "dnat": to}
            for version, to in targets.items()
        ]
        self.config = {
            "nat": [*forwards, {"out": "wan", "snat": "masquerade"}],
            "rules": [
                {"name": "replies", "state": ["established", "related"]},
                {"state": "invalid", "action": "drop"},
                {"name": "outbound", "in": ["lan", "guest"]},
                {"name": "forwarded", "out": "lan", "dport": 80},
            ],
            "default_action": "drop",
            "lcores": TWO_WORKERS | {"spread": "always"},
        } | sections
        self.router = network.start(**self.config)


def connect(client_host, to, server_host, at, source_port=0):
    family = family_of(to[0])
    with server_host.socket(family) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind(at)
        server.listen()
        client = client_host.socket(family)
        client.bind(("", source_port))
        client.connect(to)
        accepted = server.accept()[0]
    accepted.settimeout(TIMEOUT)
    return client, accepted


def assert_carries(one, other, size=300_000):
    for sender, receiver in ((one, other), (other, one)):
        data = os.urandom(size)
        with ThreadPoolExecutor() as pool:
            received = pool.submit(receiver.makefile("rb", buffering=size).read, size)
            sender.sendall(data)
            assert received.result() == data


@VERSIONS
def test_hosts_get_out_and_nothing_unasked_comes_in(network, version):
    office = Office(network)
    lan, wan, far = office.lan, office.wan, office.wan.address[version]
    lan.ping(far)
    hops = re.findall(r"^ *\d+ +(\S+)", lan.run(f"traceroute -n -q 1 -N 1 -w 20 {far}"), re.MULTILINE)
    assert hops == [lan.gateway[version], far]
    # Both ends have 1,500 bytes, so this needs path-MTU discovery.
    client, accepted = connect(lan, (far, 443), wan, (far, 443))
    assert accepted.getpeername()[:2] == (office.outer[version], client.getsockname()[1])
    assert_carries(client, accepted)
    assert "mtu 1400" in lan.run(f"ip route get {far}")

    with lan.udp(version, 5353) as inside, wan.udp(version, 53) as outside:
        outside.sendto(b"unasked", (lan.address[version], 5353))
        eventually(lambda: office.router.status()["drops"]["default_action"] >= 1, "the drop")
        local = office.router.status()["host"]["sent"]
        outside.sendto(b"unasked", (office.outer[version], 5353))
        eventually(lambda: office.router.status()["host"]["sent"] > local, "the router to refuse it")
        inside.sendto(b"?", (far, 53))
        outside.sendto(b"answer", outside.recvfrom(99)[1])
        assert inside.recv(99) == b"answer"


@VERSIONS
def test_a_port_forward_works_from_outside_and_as_a_hairpin(network, version):
    office = Office(network)
    to, at = (office.outer[version], 8080), (office.lan.address[version], 80)
    for host, seen_as in (
        (office.wan, office.wan.address),
        (office.guest, office.guest.address),
        (office.lan, office.outer),
    ):
        client, accepted = connect(host, to, office.lan, at)
        assert accepted.getpeername()[0] == seen_as[version]
        assert_carries(client, accepted)


@VERSIONS
def test_large_datagrams_pass_both_ways(network, version):
    office = Office(network)
    lan, wan = office.lan, office.wan
    wan.ip("link set eth0 mtu 1400")
    lan.ip("link set eth0 mtu 1400")
    for near, to, far in (
        (wan.udp(version), (office.outer[version], 8080), lan.udp(version, 80)),
        (lan.udp(version), (wan.address[version], 53), wan.udp(version, 53)),
    ):
        near.connect(to)
        for _ in range(20):
            near.send(data := os.urandom(4000))
            received, peer = far.recvfrom(9000)
            far.sendto(received, peer)
            assert near.recv(9000) == data


def test_two_hosts_with_one_source_port_both_work_and_are_listed(network):
    office = Office(network)
    far = (office.wan.address[4], 443)
    pairs = [connect(host, far, office.wan, far, source_port=40000) for host in (office.lan, office.guest)]
    for pair in pairs:
        assert_carries(*pair)
    listed = json.loads(office.router.ask("connections", "--json").stdout)
    assert {(each["src"], each["sport"], each["state"], each["translated"]["sport"]) for each in listed} == {
        (client.getsockname()[0], 40000, "established", accepted.getpeername()[1])
        for client, accepted in pairs
    }
    assert (
        "198.18.0.2:40000 -> 198.18.1.2:443  as 198.18.1.1:40000 -> 198.18.1.2:443"
        in office.router.ask("connections").stdout
    )
    assert office.router.status()["connections"]["open"] == 2
    assert "connections.open" in office.router.ask("top").stdout


def office_with_linux(network):
    linux = network.add_namespace()
    office = Office(network, kernel={"netns": linux.path})
    for version in (4, 6):
        linux.ping(office.wan.address[version])
        office.lan.ping(office.wan.address[version])
    return office, linux


@VERSIONS
def test_linux_and_a_host_use_one_port_towards_one_peer_in_either_order(network, version):
    office, linux = office_with_linux(network)
    far = office.wan.address[version]
    for port, senders in ((123, (office.lan, linux)), (5000, (linux, office.lan))):
        server = office.wan.udp(version, port)
        clients = [each.socket(family_of(far), socket.SOCK_DGRAM) for each in senders]
        seen = []
        for client in clients:
            client.bind(("", port))
            client.connect((far, port))
            client.send(b"?")
            seen.append(server.recvfrom(9)[1])
        assert seen[0][1] == port != seen[1][1]
        for size in (9, 4000):
            for client, peer in zip(clients, seen):
                server.sendto(data := os.urandom(size), peer)
                assert client.recv(9000) == data
                client.send(data[:1000])
                assert server.recvfrom(9000) == (data[:1000], peer)
        # ICMP errors find the right socket too.
        server.close()
        for client in clients:
            client.send(b"?")
            with pytest.raises(ConnectionRefusedError):
                client.recv(9)

        pairs = [connect(each, (far, port), office.wan, (far, port), port) for each in senders]
        for pair in pairs:
            assert_carries(*pair, size=20_000)


@VERSIONS
def test_an_unasked_packet_to_linux_leaves_a_hosts_mapping_alone(network, version):
    office = office_with_linux(network)[0]
    inside = office.lan.udp(version, 5000)
    for port in (3478, 3479):
        outside = office.wan.udp(version, port)
        outside.connect((office.outer[version], 5000))
        outside.send(b"unasked")
        with pytest.raises(ConnectionRefusedError):
            outside.recv(9)
        inside.sendto(b"punch", outside.getsockname())
        assert outside.recv(9) == b"punch"
        outside.send(b"answer")
        assert inside.recv(9) == b"answer"


@VERSIONS
def test_a_nat_address_on_the_link_is_answered_for(network, version):
    pool = {4: "198.18.1.50-198.18.1.59", 6: "2001:db8:1::50-2001:db8:1::59"}[version]
    office = Office(network, nat=[{"out": "wan", "snat": pool}])
    far = (office.wan.address[version], 443)
    client, accepted = connect(office.lan, far, office.wan, far)
    assert accepted.getpeername()[0][:-1] == pool.partition("-")[0][:-1]
    assert_carries(client, accepted)


def test_an_entry_can_leave_arp_to_others(network):
    host = network.add_host("wan")
    network.add_host("lan")
    entries = [{}, {"not": {"in": "lan"}}, {"not": {"in": "wan"}}, {"proxy_arp": False}]
    nat = [{"dst": f"198.18.0.{50 + at}", "dnat": "198.18.1.2"} | keys for at, keys in enumerate(entries)]
    network.start(nat=[*nat, {"snat": "198.18.0.54", "proxy_arp": False}])
    # The answers come in order, so the last one shows that no other is still on its way.
    for last in (54, 53, 52, 51, 50):
        host.udp(4).sendto(b"anyone?", (f"198.18.0.{last}", 9))

    def answered():
        return sorted(re.findall(r"198.18.0.(5\d) .*lladdr", host.run("ip neighbor")))

    eventually(lambda: "50" in answered(), "an answer")
    assert answered() == ["50", "51"]


def test_masquerade_takes_the_first_address_in_the_next_hops_subnet(network):
    inside, outside = network.add_host("lan"), network.add_host("wan")
    far = (outside.address[4], 443)
    for addresses in (
        ["198.18.1.1/24", "198.18.1.5/24"],
        ["198.18.9.1/24", "198.18.1.1/24", "198.18.1.5/24"],
    ):
        network.interfaces[1]["addresses"] = addresses
        router = network.start(nat=[{"out": "wan", "snat": "masquerade"}])
        assert connect(inside, far, outside, far)[1].getpeername()[0] == "198.18.1.1"
        router.stop()


def test_a_transfer_outlives_100_reloads(network):
    office = Office(network)
    far = (office.wan.address[4], 443)
    client, accepted = connect(office.lan, far, office.wan, far)
    with ThreadPoolExecutor() as pool:
        for count in range(100):
            transfer = pool.submit(assert_carries, client, accepted, 100_000)
            # Were the connection lost, it could not come back.
            rules = [office.config["rules"][0], {"dport": 1 + count % 2}]
            office.router.write_config(office.config | {"interfaces": network.interfaces, "rules": rules})
            assert office.router.ask("reload").returncode == 0
            transfer.result()
    assert office.router.status()["connections"]["opened"] == 1


def test_under_a_syn_flood_memory_is_flat_and_a_transfer_goes_on(network, tmp_path):
    def syn(number):
        frame = bytearray(udp_frame(0)[:34]) + struct.pack(
            "!HHIIBBH", 1024 + number, 80, 0, 0, 0x50, 2, 1000
        ).ljust(26, b"\0")
        frame[23:34] = (
            struct.pack("!BH", 6, 0) + socket.inet_aton("198.19.0.1") + socket.inet_aton("198.19.1.1")
        )
        frame[24:26] = struct.pack("!H", 0xFFFF - sum(struct.unpack("!10H", frame[14:34])) % 0xFFFF)
        return frame

    lan, wan = network.add_host("lan"), network.add_host("wan")
    flood = write_capture(tmp_path / "flood.pcap", map(syn, range(20_000)))
    network.interfaces += [
        {"name": "flood", "device": f"net_pcap0,rx_pcap={flood},infinite_rx=1", "promiscuous": True},
        {"name": "sink", "device": "net_null0,no-rx=1", "addresses": "198.19.1.2/24"},
    ]
    config = {
        "interfaces": network.interfaces,
        "neighbors": [{"address": "198.19.1.1", "mac": "02:00:00:00:00:bb"}],
        "nat": [{"snat": "masquerade"}],
        "conntrack": {"max": 2000},
        "lcores": TWO_WORKERS,
    }
    router = network.start(**config, rules=[{"in": "flood", "action": "drop"}])
    pair = connect(lan, (wan.address[4], 443), wan, (wan.address[4], 443))
    assert_carries(*pair)
    router.write_config(
        config | {"rules": [{"state": "established"}, {"in": "flood"}], "default_action": "drop"}
    )
    assert router.ask("reload").returncode == 0

    def memory_after(evicted):
        eventually(lambda: router.status()["connections"]["evicted"] > evicted, "the flood")
        return int(Path(f"/proc/{router.process.pid}/status").read_text().split("VmRSS:")[1].split()[0])

    before = memory_after(100_000)
    assert_carries(*pair)
    assert memory_after(1_000_000) - before < 8 << 10
    assert router.status()["connections"]["open"] <= 2000
