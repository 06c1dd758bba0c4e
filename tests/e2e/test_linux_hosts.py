"""Unmodified Linux hosts use the router as their gateway, with no static neighbours and default offloads."""

import re
import socket
import struct
import time

import pytest
from harness import TWO_WORKERS, eventually

pytestmark = pytest.mark.root
VERSIONS = (4, 6)


def hops(host, address):
    output = host.run(f"traceroute -n -w 10 {address}")
    assert "*" not in output and "!" not in output, output
    return re.findall(r"^ *\d+ +(\S+)", output, re.MULTILINE)


def test_ping_traceroute_and_a_large_transfer(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start(lcores=TWO_WORKERS)
    for version in VERSIONS:
        assert "ttl=63" in left.ping(right.address[version])
        assert "ttl=64" in right.ping(left.gateway[version])
        assert hops(left, right.address[version]) == [left.gateway[version], right.address[version]]
        assert hops(right, right.gateway[version]) == [right.gateway[version]]
        left.send_over_tcp(right, right.address[version], 50_000_000)
        assert router.neighbors()[right.address[version]]["mac"] == right.mac
    summary = router.stop()
    assert all(worker["packets"] > 0 for worker in summary["workers"])
    assert summary["ports"]["lan"]["rx_errors"] == summary["host"]["invalid"] == 0


def test_path_mtu_discovery_and_fragmentation(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    network.interfaces[1]["mtu"] = 1300  # Neither host knows.
    router = network.start(lcores=TWO_WORKERS)

    with left.udp(4) as sender, right.udp(4) as receiver:
        sender.setsockopt(socket.IPPROTO_IP, 10, 0)  # IP_MTU_DISCOVER off, so no DF
        sender.sendto(bytes(range(256)) * 20, receiver.getsockname())
        assert receiver.recv(9000) == bytes(range(256)) * 20
    assert router.status()["drops"]["too_big"] == 0

    for version in VERSIONS:
        left.send_over_tcp(right, right.address[version], 2_000_000)
        assert "mtu 1300" in left.ip(f"route get {right.address[version]}")


def test_a_rule_drops_and_a_rule_marks(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    rules = [
        {"name": "block", "proto": "udp", "dport": 2323, "action": "drop"},
        {"name": "voice", "proto": "udp", "dport": 5060, "dscp": 46},
    ]
    router = network.start(rules=rules, lcores=TWO_WORKERS)
    report_class = {4: (socket.SOL_IP, socket.IP_RECVTOS), 6: (socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS)}
    for version in VERSIONS:
        blocked, voice = right.udp(version, 2323), right.udp(version, 5060)
        with left.udp(version) as sender, blocked, voice:
            voice.setsockopt(*report_class[version], 1)
            sender.sendto(b"blocked", blocked.getsockname())
            sender.sendto(b"voice", voice.getsockname())
            data, [(_, _, traffic_class)], _, _ = voice.recvmsg(100, 100)
            assert (data, traffic_class[0] >> 2) == (b"voice", 46)
            blocked.setblocking(False)
            pytest.raises(BlockingIOError, blocked.recv, 100)
    assert router.stop()["drops"]["rule"] == 2


def test_errors_say_why(network):
    left, _ = network.add_host("lan"), network.add_host("wan")
    router = network.start(routes=[{"prefix": "203.0.113.0/24", "blackhole": True}])
    with left.udp(4) as ipv4, left.udp(6) as ipv6:  # These wait for hosts that aren't there.
        for sender, level, receive_errors, address in (
            (ipv4, socket.IPPROTO_IP, 11, "198.18.1.99"),
            (ipv6, socket.IPPROTO_IPV6, 25, "2001:db8:1::99"),
        ):
            sender.setsockopt(level, receive_errors, 1)
            sender.sendto(b"anybody?", (address, 9))
        assert "Net Unreachable" in left.run("ping -n -c 1 192.0.2.1", check=False)
        assert "No route" in left.run("ping -n -c 1 2001:db8:99::1", check=False)
        assert "Unreachable" not in left.run("ping -n -c 1 -W 0.3 203.0.113.1", check=False)
        for version in VERSIONS:
            with left.socket(ipv4.family if version == 4 else ipv6.family) as client:
                pytest.raises(ConnectionRefusedError, client.connect, (left.gateway[version], 22))
        for sender, expected in ((ipv4, (3, 1)), (ipv6, (1, 3))):
            with pytest.raises(OSError, match="No route to host"):
                sender.recv(100)
            _, [(_, _, error)], _, _ = sender.recvmsg(100, 100, socket.MSG_ERRQUEUE)
            assert struct.unpack_from("BB", error, 5) == expected
    drops = router.stop()["drops"]
    assert (drops["no_route"], drops["no_neighbor"], drops["blackhole"]) == (2, 2, 1)


def test_jumbo_frames_and_pings_of_any_size(network):
    left, right = network.add_host("lan", mtu=9000), network.add_host("wan", mtu=9000)
    network.interfaces[0]["mac"] = "02:00:00:aa:bb:cc"
    network.start()
    left.ping("fe80::ff:feaa:bbcc%eth0")
    for version in VERSIONS:
        left.ping(right.address[version], "-M do -s 8950")
        left.ping(left.gateway[version], "-s 60000")
        left.send_over_tcp(right, right.address[version], 2_000_000)


def test_trains_of_udp_arrive_as_datagrams(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    network.start()
    datagrams = [bytes([number]) * 1000 for number in range(40)] + [b"end"]
    for version in VERSIONS:
        with left.udp(version) as sender, right.udp(version) as receiver:
            sender.setsockopt(socket.IPPROTO_UDP, 103, 1000)  # UDP_SEGMENT
            sender.sendto(b"".join(datagrams), receiver.getsockname())
            assert [receiver.recv(65536) for _ in datagrams] == datagrams


@pytest.mark.parametrize("version", VERSIONS)
def test_a_new_mac_reaches_a_cached_flow(network, version):
    left, right = network.add_host("lan"), network.add_host("wan")
    right.sysctl("ipv4/conf/eth0/arp_notify", 1)
    right.sysctl("ipv6/conf/eth0/ndisc_notify", 1)
    router = network.start()
    with left.udp(version) as sender, right.udp(version) as receiver:
        for mac in (right.mac, "02:00:00:00:99:99"):
            if mac != right.mac:
                right.ip(f"link set eth0 address {mac}")
                eventually(lambda: router.neighbors()[right.address[version]]["mac"] == mac, "the MAC", 10)
            sender.sendto(mac.encode(), receiver.getsockname())
            assert receiver.recv(100) == mac.encode()


def test_dead_next_hops_leave_other_flows_alone(network):
    left, right, late = network.add_host("lan"), network.add_host("wan"), network.add_host("dmz")
    network.interfaces[1]["addresses"] += ["198.19.0.1/16"]
    router = network.start(lcores=TWO_WORKERS)
    left.ping(right.address[4])
    dead = [f"198.19.{1 + number // 250}.{1 + number % 250}" for number in range(10_000)]
    with left.udp(4) as sender, right.udp(4) as steady, late.udp(4) as newcomer:
        for number in range(300):
            for address in dead[number % 100 :: 100]:
                sender.sendto(b"anybody?", (address, 9))
            for receiver in (steady, newcomer) if number >= 150 else (steady,):
                sender.sendto(b"%d" % number, receiver.getsockname())
                assert receiver.recv(100) == b"%d" % number
    assert set(dead) <= set(router.neighbors())
    summary = router.stop()
    assert summary["drops"]["no_mbuf"] == summary["ports"]["lan"]["rx_no_mbuf"] == 0
    unanswered = ("neighbor_queue_full", "no_neighbor", "shutdown")
    assert sum(summary["drops"][reason] for reason in unanswered) == 30_000


def test_errors_are_rate_limited(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start()
    left.ping(right.address[4])
    began = time.monotonic()
    with left.udp(4) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
        for _ in range(3000):
            sender.sendto(b"", (right.address[4], 9))
    eventually(lambda: router.status()["drops"]["ttl_expired"] == 3000, "the packets to expire")
    assert router.stop()["host"]["rate_limited"] > 0
    assert 50 <= left.counter("IcmpInTimeExcds") <= 51 + 20 * (time.monotonic() - began)
