"""Makes the captures that loop: the order of flows comes from a trace, and their headers from the rules."""

import random
import struct
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network
from itertools import islice
from pathlib import Path

from .workload import MAX_FRAMES, ROUTER_MAC, Rule, routable_frames, write_capture

TCP, UDP = 6, 17
STRETCHES = 128
LONGEST_TRACE = 1_000_000

# For each packet, something that tells its flow from the others.
FlowOrder = Sequence[Hashable]


@dataclass(frozen=True)
class Header:
    src: int
    dst: int
    sport: int
    dport: int
    protocol: int

    def frame(self, ipv6: bool) -> bytes:
        """The shortest that IPv6 allows, or for IPv4 that Ethernet does."""
        size = 26 if not ipv6 else 20
        tcp = struct.pack("!HHIIBBH", self.sport, self.dport, 0, 0, 0x50, 0x10, 1000)
        udp = struct.pack("!HHH", self.sport, self.dport, size)
        transport = (tcp if self.protocol == TCP else udp).ljust(size, b"\0")
        macs = bytes.fromhex(ROUTER_MAC.replace(":", "") + "0200000000aa")
        if ipv6:
            ip = struct.pack("!IHBB", 6 << 28, size, self.protocol, 64)
            hosts = (struct.pack("!IIQ", 0x20010DB8, address, 1) for address in (self.src, self.dst))
            return macs + b"\x86\xdd" + ip + b"".join(hosts) + transport
        ip = struct.pack("!BBHIBBHII", 0x45, 0, 20 + size, 0, 64, self.protocol, 0, self.src, self.dst)
        checksum = 0xFFFF - sum(struct.unpack("!10H", ip)) % 0xFFFF
        return macs + b"\x08\x00" + ip[:10] + struct.pack("!H", checksum) + ip[12:] + transport


HeaderSource = Callable[[random.Random], Header]


def flow_of(frame: bytes) -> bytes:
    if frame[12:14] == b"\x86\xdd":
        protocol, addresses, transport = frame[20:21], frame[22:54], 54
    else:
        protocol, addresses, transport = frame[23:24], frame[26:34], 14 + frame[14] % 16 * 4
    return protocol + addresses + (frame[transport : transport + 4] if protocol[0] in (TCP, UDP) else b"")


def flows_in(trace: Path) -> FlowOrder:
    order = [flow_of(frame) for frame in islice(routable_frames(trace), LONGEST_TRACE)]
    if len(order) < MAX_FRAMES:
        raise SystemExit(f"{trace}: {len(order)} packets to forward, and a trace needs {MAX_FRAMES}")
    return order


def busy_link(order: FlowOrder) -> FlowOrder:
    """Many links in one: stretches from all over the trace take turns, and share no flow."""
    starts = range(0, len(order) // STRETCHES * STRETCHES, len(order) // STRETCHES)
    return [(start, order[start + at]) for at in range(MAX_FRAMES // STRETCHES) for start in starts]


ALL_MISS: FlowOrder = range(MAX_FRAMES)


def is_routable(address: int) -> bool:
    return 0 < address >> 24 < 224 and address >> 24 != 127 and address >> 16 not in (0xA9FE, 0xC612)


def host_in(prefix: str, draw: random.Random) -> int:
    network = IPv4Network(prefix, strict=False)
    return int(network.network_address) + draw.randrange(network.num_addresses)


def drawn_until_routable(source: HeaderSource) -> HeaderSource:
    def draw_header(draw: random.Random) -> Header:
        for _ in range(10_000):
            header = source(draw)
            if is_routable(header.src) and is_routable(header.dst) and header.protocol in (TCP, UDP):
                return header
        raise SystemExit("the rules or routes match no TCP or UDP between addresses that are routed")

    return draw_header


def matching(rules: Iterable[Rule]) -> HeaderSource:
    """Each from a rule taken at random."""
    pool = list(rules)

    def draw_header(draw: random.Random) -> Header:
        rule = draw.choice(pool)
        protocol = draw.choice((TCP, UDP)) if rule.protocol is None else rule.protocol
        ports = draw.choice(rule.sport), draw.choice(rule.dport)
        return Header(host_in(rule.src, draw), host_in(rule.dst, draw), *ports, protocol)

    return drawn_until_routable(draw_header)


def towards(prefixes: Sequence[str]) -> HeaderSource:
    """TCP from anywhere, each to a prefix taken at random and to a port up to 1,000."""

    def draw_header(draw: random.Random) -> Header:
        ports = draw.randrange(1024, 65536), draw.randrange(1, 1001)
        return Header(draw.getrandbits(32), host_in(draw.choice(prefixes), draw), *ports, TCP)

    return drawn_until_routable(draw_header)


def capture(
    path: Path, order: FlowOrder, source: HeaderSource, ipv6: bool = False, padded_to: int = 0
) -> Path:
    draw = random.Random(1)
    frames = {
        flow: source(draw).frame(ipv6).ljust(padded_to, b"\0") for flow in dict.fromkeys(order[:MAX_FRAMES])
    }
    return write_capture(path, (frames[flow] for flow in order[:MAX_FRAMES]))
