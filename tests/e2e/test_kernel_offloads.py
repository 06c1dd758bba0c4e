"""What a Linux peer leaves to offload is finished as its own kernel would, also behind a routing header."""

import json
import select
import socket
import struct
from ipaddress import IPv6Address

import pytest
from guest import boot
from harness import eventually
from scapy.layers.inet import TCP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils import checksum

pytestmark = pytest.mark.root
FINAL = "2001:db8:1::f"
SOL_PACKET, PACKET_VNET_HDR, UDP_SEGMENT = 263, 15, 103


def packed(address):
    return IPv6Address(address).packed


def test_tcp_and_udp_pass_with_a_segment_routing_header(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    right.ip(f"address add {FINAL}/128 dev lo")
    for scope in ("all", "eth0", "lo"):
        right.sysctl(f"ipv6/conf/{scope}/seg6_enabled", 1)
    router = network.start()
    header = bytes([0, 4, 4, 1, 1, 0, 0, 0]) + packed(FINAL) + packed(right.address[6])
    data = bytes(range(250)) * 200

    with right.socket(socket.AF_INET6) as server, left.socket(socket.AF_INET6) as client:
        server.bind((FINAL, 0))
        server.listen()
        client.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RTHDR, header)
        client.connect(server.getsockname())
        with server.accept()[0] as accepted:
            client.sendall(data)
            assert accepted.recv(len(data), socket.MSG_WAITALL) == data

    with left.udp(6) as sender, right.udp(6, address=FINAL) as receiver:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RTHDR, header)
        sender.sendto(b"alone", receiver.getsockname())
        assert receiver.recv(2000) == b"alone"
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000)
        sender.sendto(data, receiver.getsockname())
        assert b"".join(receiver.recv(1000) for _ in range(50)) == data
    assert right.counter("TcpInCsumErrors") == right.counter("Udp6InCsumErrors") == 0
    assert router.stop()["ports"]["lan"]["rx_errors"] == 0


def routing_headers(hop):
    """Each leads from `hop` to FINAL. The first byte, the next header, is left out."""
    other = packed("2001:db8:1::e")
    return {
        "source route": bytes([4, 0, 2, 0, 0, 0, 0]) + other + packed(FINAL),
        "mobile IPv6": bytes([2, 2, 1, 0, 0, 0, 0]) + packed(FINAL),
        "RPL": bytes([2, 3, 2, 0x8E, 0x60, 0, 0]) + other[8:] + packed(FINAL)[14:] + bytes(6),
        "segment routing": bytes([4, 4, 1, 1, 0, 0, 0]) + packed(FINAL) + packed(hop),
    }


def test_segments_behind_each_routing_header_equal_the_kernels(network):
    """Linux segments the same GSO packet itself once the sender's offloads are off."""
    left, right = network.add_host("lan"), network.add_host("wan")
    network.start()
    left.ping(right.address[6])
    sender = left.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
    receiver = right.socket(socket.AF_PACKET, socket.SOCK_RAW)
    receiver.bind(("eth0", 0x86DD))
    link = Ether(src=left.mac, dst=network.middle.link("lan")["address"])
    payload, segment_size = bytes(range(250)) * 10, 1000

    def segments(routing_header):
        length = 20 + len(payload)
        pseudo_header = (
            packed(left.address[6]) + packed(FINAL) + struct.pack("!II", length, socket.IPPROTO_TCP)
        )
        tcp = TCP(flags="PA", chksum=checksum(pseudo_header) ^ 0xFFFF)
        ip = IPv6(src=left.address[6], dst=right.address[6], nh=socket.IPPROTO_ROUTING)
        frame = bytes(link / ip / (bytes([socket.IPPROTO_TCP]) + routing_header + bytes(tcp) + payload))
        start, needs_checksum, gso_tcp_ipv6 = len(frame) - length, 1, 4
        virtio_header = struct.pack(
            "BBHHHH", needs_checksum, gso_tcp_ipv6, start + 20, segment_size, start, 16
        )
        sender.sendto(virtio_header + frame, ("eth0", 0x86DD))
        received = []
        while len(received) < 3:
            if (arrived := receiver.recv(2000))[20] == socket.IPPROTO_ROUTING:
                received.append(arrived)
        return received

    headers = routing_headers(right.address[6])
    by_router = {name: segments(header) for name, header in headers.items()}
    left.run("ethtool -K eth0 tx off tso off")
    assert by_router == {name: segments(header) for name, header in headers.items()}


GUEST_SCRIPT = """
uname -r >release
/usr/bin/ip link add lan type veth peer name peer
for link in eth0 lan peer; do ip link set $link up; done
ip address add 198.18.0.2/24 dev peer; ip route add default via 198.18.0.1
./sluice run -c router.yaml --duration 600 2>router.log >/dev/null &
for _ in $(seq 500); do ping -c 1 -W 1 198.18.1.2 >/dev/null && break; kill -0 $! || exit; done
cp router.log start.log
/usr/bin/python3 -IS send.py default
for _ in $(seq 100); do grep -q "Linux drops GSO" router.log && break; sleep 0.1; done
/usr/sbin/ethtool -K peer tx-udp-segmentation off tx-sctp-segmentation off
/usr/bin/python3 -IS send.py advised
read -r _; kill $!; wait $!
"""

GUEST_SENDER = f"""
import _socket, sys
sender = _socket.socket(_socket.AF_INET, _socket.SOCK_DGRAM)
sender.setsockopt(_socket.IPPROTO_UDP, {UDP_SEGMENT}, len(sys.argv[1]))
sender.sendto(sys.argv[1].encode() * 30, ("198.18.1.2", 5000))
"""


@pytest.mark.qemu
def test_on_debians_kernel_it_says_how_to_get_udp_segment_through(network, tmp_path):
    network.add_host("lan", cable=False)  # The guest itself, on a veth.
    server = network.add_host("eth0", cable=False)
    (tmp_path / "router.yaml").write_text(json.dumps({"interfaces": network.interfaces}))
    (tmp_path / "send.py").write_text(GUEST_SENDER)
    guest = boot(network, GUEST_SCRIPT, {"virtio-net-pci": server})
    with server.udp(4, 5000) as receiver:
        eventually(
            lambda: select.select([receiver], [], [], 1)[0] or guest.poll() is not None, "the guest", 600
        )
        assert guest.poll() is None, (tmp_path / "console").read_text()
        # Debian 12's kernel loses what was sent before the advice was followed. Debian 13's needs no advice.
        needs_advice = [int(part) for part in (tmp_path / "release").read_text().split(".")[:2]] < [6, 2]
        expected = ([] if needs_advice else [b"default"] * 30) + [b"advised"] * 30
        receiver.settimeout(120)
        assert [receiver.recv(1000) for _ in expected] == expected
    guest.communicate(b"\n", timeout=120)

    at_start, in_all = ((tmp_path / name).read_text() for name in ("start.log", "router.log"))
    assert ("`ethtool -K NAME tx-udp-segmentation off`" in at_start) == needs_advice
    assert ("Linux drops GSO packets on lan" in in_all.removeprefix(at_start)) == needs_advice
