"""Writes each fuzz target's first inputs to FOLDER/NAME/, and its dictionary to FOLDER/NAME.dict.

Frames come from Scapy. The text, and the words of the dictionaries, come from the manual and the examples.
"""

import bz2
import gzip
import json
import lzma
import re
import struct
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from scapy.layers import inet, inet6, l2, vxlan

ROOT = Path(__file__).resolve().parents[2]
MANUAL = (ROOT / "docs/configuration.md").read_text()
ETHERNET = l2.Ether(src="02:00:00:00:00:aa", dst="02:00:00:00:00:01")
# From the peer to the router of tests/unit/host/fixture.hpp.
IPV4 = inet.IP(src="198.18.0.2", dst="198.18.0.1")
IPV6 = inet6.IPv6(src="2001:db8::2", dst="2001:db8::1")
DATA = bytes(range(48))
SAVED_SET = "192.0.2.7 expires 3600s\n2001:db8::/48 expires never\n198.51.100.0/24\n"


def frames() -> list[bytes]:
    with_options = IPV4.copy()
    with_options.options = [inet.IPOption_Router_Alert(), inet.IPOption_NOP()]
    extended = IPV6 / inet6.IPv6ExtHdrHopByHop() / inet6.IPv6ExtHdrDestOpt() / inet6.IPv6ExtHdrFragment()
    headers = [IPV4, IPV6, with_options, extended, l2.Dot1AD() / l2.Dot1Q(vlan=20) / IPV4]
    headers += [
        outer / inet.UDP() / vxlan.VXLAN() / ETHERNET / inner for outer, inner in [(IPV4, IPV6), (IPV6, IPV4)]
    ]
    return [
        bytes(ETHERNET / ip / transport / DATA) for ip in headers for transport in (inet.TCP(), inet.UDP())
    ]


def compressed(plain: bytes) -> list[bytes]:
    zstd = subprocess.run(["zstd", "-c"], input=plain, stdout=subprocess.PIPE, check=True).stdout
    return [gzip.compress(plain, mtime=0), bz2.compress(plain, 1), lzma.compress(plain, preset=0), zstd]


def in_every_form(text: str) -> list[bytes]:
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]
    return [text.encode(name) for name in encodings] + compressed(text.replace("\n", "\r\n").encode())


def examples(heading: str) -> list[str]:
    """The manual's code blocks, from that heading on."""
    return re.findall(r"```\w*\n(.*?)```", MANUAL[MANUAL.index(heading) :], re.DOTALL)


def packet() -> list[bytes]:
    return [b"\1\0" + frame for frame in frames()]


def offload() -> Iterator[bytes]:
    for frame in frames():
        for header, field in ((20, 16), (8, 6)):
            yield struct.pack("<HHH", len(frame) - len(DATA) - header, field, 20) + frame


def host() -> Iterator[bytes]:
    ping4, ping6 = inet.ICMP() / DATA, inet6.ICMPv6EchoRequest(data=DATA)
    mac = ETHERNET.src
    querier = inet6.IPv6(src="fe80::2", dst="ff02::1", hlim=1) / inet6.IPv6ExtHdrHopByHop(
        options=[inet6.RouterAlert()]
    )
    talks = [[l2.ARP(op=op, hwsrc=mac, psrc=IPV4.src, pdst=IPV4.dst)] for op in (1, 2)] + [
        [IPV6 / inet6.ICMPv6ND_NS(tgt=IPV6.dst) / inet6.ICMPv6NDOptSrcLLAddr(lladdr=mac)],
        [IPV6 / inet6.ICMPv6ND_NA(tgt=IPV6.src, S=1) / inet6.ICMPv6NDOptDstLLAddr(lladdr=mac)],
        [IPV4 / ping4, IPV6 / ping6, IPV4 / inet.UDP(), IPV6 / inet.TCP()],
        [querier / inet6.ICMPv6MLQuery2(mrd=100), querier / inet6.ICMPv6MLQuery(mrd=100), IPV6 / ping6],
        inet.fragment(IPV4 / ping4, 24),
        inet6.fragment6(IPV6 / inet6.IPv6ExtHdrFragment(id=1) / ping6, 72),
    ]
    for talk in talks:
        sent = [bytes(ETHERNET / message) for message in talk]
        yield b"".join(struct.pack("<HBB", len(frame), 5, 1) + frame for frame in sent)


def conntrack() -> Iterator[bytes]:
    ends = {4: ("198.18.0.2", "198.18.1.2"), 6: ("2001:db8::2", "2001:db8:1::2")}
    for version, header, error, echo in (
        (4, inet.IP, inet.ICMP(type=3), inet.ICMP()),
        (6, inet6.IPv6, inet6.ICMPv6DestUnreach(), inet6.ICMPv6EchoRequest()),
    ):
        near, far = ends[version]
        out, back = header(src=near, dst=far), header(src=far, dst=near)
        scale = [("WScale", 7)]
        talk = [
            out / inet.TCP(sport=1, dport=2, flags="S", options=scale),
            back / inet.TCP(sport=2, dport=1, flags="SA", ack=1, options=scale),
            out / inet.TCP(sport=1, dport=2, flags="A", seq=1, ack=1),
            back / inet.TCP(sport=2, dport=1, flags="A", seq=1, ack=1),
            out / inet.TCP(sport=1, dport=2, flags="FA", seq=1, ack=1),
            back / inet.TCP(sport=2, dport=1, flags="R", seq=1),
        ]
        for run in (
            talk,
            *([out / body, back / error / out / body] for body in (inet.UDP(), inet.TCP(), echo)),
        ):
            yield b"".join(bytes([len(each)]) + bytes(each) for each in run)


def netlink() -> list[bytes]:
    def attribute(kind: int, value: bytes | int) -> bytes:
        value = struct.pack("<I", value) if isinstance(value, int) else value
        return struct.pack("<HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)

    def message(kind: int, head: bytes, attributes: dict[int, bytes | int]) -> bytes:
        body = head + b"".join(attribute(*each) for each in attributes.items())
        return struct.pack("<IHH8x", 16 + len(body), kind, 0x600) + body

    tap = {3: b"lan\0", 1: bytes(6), 4: 1500, 18: attribute(1, b"tun\0")}
    link = message(16, struct.pack("<BxHiII", 0, 1, 2, 0x10041, 0), tap)
    seeds = []
    for family, address in ((2, bytes([198, 18, 0, 2])), (10, bytes.fromhex("20010db8").ljust(16, b"\1"))):
        route = struct.pack("<8BI", family, 24, 0, 0, 254, 12, 0, 1, 0)
        path = struct.pack("<HBBi", 12 + len(address), 0, 0, 2) + attribute(5, address)
        nexthop = struct.pack("<B7x", family)
        messages = [
            message(20, struct.pack("<4BI", family, 24, 0, 0, 2), {1: address, 2: address}),
            message(28, struct.pack("<B3xiHBB", family, 2, 2, 0, 1), {1: address, 2: bytes(6)}),
            message(104, nexthop, {1: 1, 5: 2, 6: address}),
            message(104, nexthop, {1: 2, 2: struct.pack("<II", 1, 0)}),
            message(24, route, {1: address, 6: 5, 30: 2}),
            message(24, route, {1: address, 9: 2 * path}),
            *(message(kind, route, {1: address, 4: 2, 5: address}) for kind in (24, 25)),
        ]
        seeds.append(link + b"".join(messages))
    return seeds


def pcap(order: str, link: int, frame: bytes) -> bytes:
    header = struct.pack(order + "IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, link)
    return header + 2 * (struct.pack(order + "IIII", 1, 2, len(frame), len(frame)) + frame)


def pcapng(order: str, frame: bytes) -> bytes:
    def block(kind: int, layout: str, *fields: int, tail: bytes = b"") -> bytes:
        body = struct.pack(order + layout, *fields) + tail + bytes(-len(tail) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    size = len(frame)
    section = block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)
    interface = block(1, "HHI HHB3x HHq", 1, 0, 0, 9, 1, 9, 14, 8, 60)  # With a resolution and an offset.
    enhanced, old = (block(kind, "IIIII", 0, 0, 7, size, size, tail=frame) for kind in (6, 2))
    return section + interface + enhanced + old + block(3, "I", size, tail=frame)


def capture() -> list[bytes]:
    frame = frames()[0]
    ip = frame[14:]
    link_headers = [
        (0, "02000000"),
        (1, "00" * 12 + "8847 00001140"),
        (1, "00" * 12 + "8864 11000001005a 0021"),
        (9, "ff030021"),
        (100, "aaaa03000000 0800"),
        (101, ""),
        (104, "0f00 0800"),
        (113, "00" * 14 + "0800"),
        (239, "02000000" + struct.pack("<HH", len(ip) + 4, 9).hex()),
        (276, "0800" + "00" * 18),
    ]
    erf = struct.pack(">QBBHHH2x", 1, 2, 4, len(frame) + 18, 0, len(frame)) + frame
    tsh = struct.pack(">II", 1, 2) + ip[:36]
    files = [pcap("<", link, bytes.fromhex(header) + ip) for link, header in link_headers]
    files += [pcap(">", 1, frame), pcapng("<", frame), pcapng(">", frame), 2 * erf, 4 * tsh]
    return files + compressed(files[0])


def config() -> list[bytes]:
    whole = examples("# Configuration")[0]
    ports = whole[: whole.index("routes:")]
    rest = [
        examples("## Values")[0],
        "routes: [{file: table.txt, via: [192.168.1.2, 192.168.1.3]}]\nrules: [{file: acl.rules}]\n",
        "neighbors: [{address: 192.168.1.2, mac: 02-00-00-00-00-bb}]\ncontrol: {socket: s}\n",
        "lcores: {workers: [1-2], slow_path: []}\ninspect: {depth: 1k, timeout: 1.5s}\n",
        'sflow: {collector: "[::1]:6343", rate: 10, interval: 5s, agent: 192.0.2.1, netns: a}\n',
        "sets: {a: {dynamic: true, max: 9, timeout: 30d, file: table.txt}, b: [192.0.2.1]}\nrules:\n"
        "- {src: [$a, $b, 10.0.0.0/8], not: {dst: $a}, add_src_to: a, add_dst_to: a, fails_rpf: loose}\n",
        "conntrack: {counters: true}\nrules:\n"
        "- {over_limit: {rate: 5Mbit/s, burst: 9k, per: dst, per_prefix: [24, 64], max: 9}}\n"
        "- {over_connections: {count: 5, per: src, per_prefix: [8, 48]}}\n- {not: {over_connections: 5}}\n",
    ]
    shipped = [path.read_bytes() for path in sorted(ROOT.glob("config/*.yaml"))]
    return in_every_form(whole) + [(ports + text).encode() for text in rest] + shipped


def rule_file() -> list[bytes]:
    return in_every_form(examples("### Rule files")[0])


def set_file() -> list[bytes]:
    others = [b"ssh\n80 - 90 web\n", b'from,to\n"::1","::9"\n', SAVED_SET.encode()]
    return in_every_form(examples("### Set files")[0]) + others


def route_file() -> list[bytes]:
    ipv6 = b"default via fe80::1 dev eth0 proto ra metric 1024 expires 9sec pref medium\n"
    objects = b"10.0.0.0/8 nhid 2\n\tnh_info id 2 group 1,3\nid 1 via 192.0.2.1 dev eth0 onlink\n"
    as_json = b'[{"dst":"default","nexthops":[{"gateway":"192.168.1.2","dev":"eth0","flags":["onlink"]}]}]'
    return [*in_every_form(examples("### Route files")[0]), ipv6, objects, as_json]


def firewall() -> list[bytes]:
    def match(left: object, right: object) -> object:
        return {"match": {"op": "==", "left": left, "right": right}}

    place = {"family": "inet", "table": "t"}
    port, source = ({"payload": {"protocol": a, "field": b}} for a, b in [("tcp", "dport"), ("ip", "saddr")])
    rules = [
        [match(source, "@s"), match({"meta": {"key": "iifname"}}, "vif*"), {"drop": None}],
        [{"vmap": {"key": port, "data": {"set": [[22, {"accept": None}], [80, {"jump": {"target": "b"}}]]}}}],
        [match({"concat": [source, port]}, {"set": [{"concat": ["192.0.2.1", {"range": [1, 9]}]}]})],
        [match({"ct": {"key": "state"}}, "new"), {"limit": {"rate": 5, "per": "second"}}, {"reject": None}],
    ]
    listed = [
        {"chain": place | {"name": "a", "type": "filter", "hook": "forward", "prio": 0, "policy": "drop"}},
        {"chain": place | {"name": "b"}},
        {
            "set": place
            | {"name": "s", "type": "ipv4_addr", "elem": [{"prefix": {"addr": "10.0.0.0", "len": 8}}]}
        },
        *({"rule": place | {"chain": "a", "handle": 1, "expr": rule}} for rule in rules),
    ]
    with_ipset = b"create s hash:net\nadd s 10.0.0.0/8\n*raw\n:PREROUTING ACCEPT [0:0]\n"
    with_ipset += b"[1:2] -A PREROUTING -m set --match-set s src -m limit --limit 3/min -j DROP\nCOMMIT\n"
    return [
        (ROOT / "config/gateway.iptables").read_bytes(),
        with_ipset,
        json.dumps({"nftables": listed}).encode(),
    ]


def control() -> list[bytes]:
    def request(word: str, **arguments: str) -> bytes:
        pairs = "".join(f" {name}={value.encode().hex()}" for name, value in arguments.items())
        return f"{word}{pairs}\n".encode()

    return [
        *(b"status json\n", b"top 24\n", b"reload\r\n", b"ok 2\nhi", b"GET /metrics?a HTTP/1.1\r\n\r\n"),
        *(request("set", action=each, name="a", json="") for each in ("list", "flush")),
        *(
            request("set", action=each, name="a", timeout="1.5h", entries=SAVED_SET)
            for each in ("add", "del")
        ),
        request("connections json", src="192.0.2.0/24", port="1-9", delete=""),
        request("talkers", seconds="2", count="5"),
    ]


def words_under(heading: str, end: str) -> list[bytes]:
    section = MANUAL[MANUAL.index(heading) : MANUAL.index(end)]
    return [word.encode() for word in re.findall(r"`([^`\n]{1,40})`", section)]


def dictionary(target: str) -> Iterable[bytes]:
    if target == "firewall":
        source = b"".join(path.read_bytes() for path in ROOT.glob("src/import/*.cpp"))
        return b" ".join(re.findall(rb'"([\w -]+)"', source)).split()
    if target == "config":
        words = words_under("## Keys", "## Files")
        return [*words, *(word + b": " for word in words), b"<<: *a", b"&a ", b"\n  - ", b"\n---\n"]
    if target.endswith("_file"):
        return [*words_under("## Files", "## Limits"), b"0x06/0xFF", b" : ", b"::/0", b"eth1", b" expires "]
    if target == "control":
        return [
            b"neighbors",
            b"failed ",
            b"invalid ",
            b"HEAD ",
            b" timeout=",
            b" entries=",
            b"2f",
            b"2d",
            b"0a",
        ]
    return map(bytes.fromhex, ["0800", "0806", "86dd", "8100", "88a8", "ff02", "fe80", "ffffffff"])


def main(folder: Path) -> None:
    for make in (
        capture,
        config,
        conntrack,
        control,
        firewall,
        host,
        netlink,
        offload,
        packet,
        route_file,
        rule_file,
        set_file,
    ):
        name = make.__name__
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(make()):
            (folder / name / str(number)).write_bytes(seed)
        escaped = sorted({"".join(f"\\x{byte:02x}" for byte in word) for word in dictionary(name)})
        (folder / f"{name}.dict").write_text("".join(f'"{word}"\n' for word in escaped))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
