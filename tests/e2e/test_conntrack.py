"""Connection states and translations by `replay`, against Linux's conntrack and against the clock."""

import json
import random
import socket

import pytest
from harness import eventually
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap, wrpcap
from test_firewall import verdicts_in
from virtual_router import router_config

STATES = ["new", "established", "related", "invalid"]
MARK_BY_STATE = [{"name": state, "state": state, "dscp": 1 + number} for number, state in enumerate(STATES)]
ETHER = Ether(dst="02:00:00:00:00:01", src="02:00:00:00:00:02")
ENDS = {4: ("198.19.0.2", "198.19.1.2"), 6: ("2001:db8:90::2", "2001:db8:91::2")}
MASQUERADE = [{"out": "wan", "snat": "masquerade"}]


def header(version, back=False):
    src, dst = ENDS[version][:: -1 if back else 1]
    return (IP if version == 4 else IPv6)(src=src, dst=dst)


@pytest.fixture
def replay(sluice, tmp_path):
    """Takes packets, or pairs of a time and a packet. Returns the verdicts, and the IP packets that leave."""

    def run(packets, **sections):
        frames = []
        for each in packets:
            time, packet = each if isinstance(each, tuple) else (0, each)
            frames.append(ETHER / packet)
            frames[-1].time = 1000 + time
        wrpcap(str(tmp_path / "in.pcap"), frames)
        config = router_config(**{"rules": MARK_BY_STATE} | sections)
        config["interfaces"][1]["addresses"].append("2001:db8:1::1/64")
        config["routes"].append({"prefix": "::/0", "via": "2001:db8:1::2"})
        (tmp_path / "c.yaml").write_text(json.dumps(config))
        sluice("replay", "in.pcap", "-c", "c.yaml", "--verdicts", "v.csv", "--out", "out.pcap")
        return verdicts_in(tmp_path / "v.csv"), [
            frame.payload for frame in rdpcap(str(tmp_path / "out.pcap"))
        ]

    return run


def tcp_talk(draw, version, port):
    """A connection's packets, of which some are lost or sent again. Among its data come forged ones."""
    sent = [draw.getrandbits(32), draw.getrandbits(32)]
    scale = [[("WScale", 7)] * (draw.random() < 0.7) for _ in sent]
    data = [(draw.randrange(2), "PA") for _ in range(draw.randrange(6))]
    first = draw.randrange(2)
    opening = draw.choice(
        [[(0, "S"), (1, "SA"), (0, "A")]] * 4
        + [[], [(0, "S"), (1, "S"), (0, "SA"), (1, "SA")], [(0, "S"), (1, "RA")]]
    )
    closing = draw.choice(
        [[(first, "FA"), (1 - first, "A"), (1 - first, "FA"), (first, "A")], [(first, "R")], [(first, "RA")]]
    )
    after = draw.choice([[(0, "A"), (1, "A")], [(0, "S"), (1, "SA"), (0, "A")], []])
    for side, flags in opening + data + closing + after:
        payload = bytes(100 * (flags == "PA"))
        segment = TCP(
            flags=flags, seq=sent[side] % 2**32, ack=sent[1 - side] % 2**32 * ("A" in flags), window=20000
        )
        segment.sport, segment.dport = (port, 80)[:: -1 if side else 1]
        segment.options = scale[side] * ("S" in flags)
        packet = header(version, side) / segment / payload
        sent[side] += len(payload) + ("S" in flags or "F" in flags)
        if flags == "PA" and opening[1:2] == [(1, "SA")] and draw.random() < 0.5:
            odd = packet.copy()
            odd[TCP].flags = draw.choice([flags, "R", "RA", "A", "S", "SA", "FA", "F", "SF", ""])
            odd[TCP].seq = (odd[TCP].seq + draw.choice([1 << 28, -(1 << 28)])) % 2**32
            odd[TCP].ack = (odd[TCP].ack + draw.choice([0, 0, 0, 1 << 28, -(1 << 28)])) % 2**32
            yield odd
        yield from [packet] * draw.choice([0, 1, 1, 1, 1, 2] if flags == "PA" else [*[1] * 8, 2])
        if draw.random() < 0.05:
            yield error_about(packet)


def error_about(packet):
    if IP in packet:
        return IP(src=packet.dst, dst=packet.src) / ICMP(type=3, code=1) / bytes(packet)[:48]
    return IPv6(src=packet.dst, dst=packet.src) / ICMPv6DestUnreach() / bytes(packet)[:80]


def other_talk(draw, version, number):
    def udp(back):
        return UDP(sport=53, dport=number) if back else UDP(sport=number, dport=53)

    def echo(back):
        kind = draw.random() < (0.8 if back else 0.2)
        return (
            ICMP(type=8 - 8 * kind, id=number)
            if version == 4
            else ICMPv6EchoRequest(type=128 + kind, id=number)
        )

    body = draw.choice([udp, echo, lambda back: b"unknown"])
    for _ in range(draw.randrange(1, 6)):
        back = draw.randrange(2)
        packet = header(version, back) / body(back)
        if packet.haslayer("Raw"):
            packet.setfieldval("proto" if version == 4 else "nh", 200 + number % 50)
        yield error_about(packet) if draw.random() < 0.25 else packet


def states_under_linux(network, packets):
    """They go in and out by one link, as in a replay, and come back marked."""
    host, linux = network.add_host("lan"), network.middle
    marks = "\n".join(
        f"ct state {rule['state']} {ip} dscp set {rule['dscp']}"
        for rule in MARK_BY_STATE
        for ip in ("ip", "ip6")
    )
    linux.run(
        "nft -f -", stdin=f"table inet t {{ chain c {{ type filter hook forward priority 0;\n{marks}\n}}\n}}"
    )
    for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        linux.sysctl(setting, 1)
    for setting in (
        "ipv6/conf/lan/disable_ipv6",
        "ipv4/conf/all/send_redirects",
        "ipv4/conf/lan/send_redirects",
    ):
        linux.sysctl(setting, 0)
    linux.ip(f"link set lan address {ETHER.dst}")
    for version, prefix in zip((4, 6), host.gateway_prefixes):
        via = host.address[version]
        linux.ip(
            f"address add {prefix} dev lan",
            f"neighbor replace {via} lladdr {host.mac} dev lan",
            f"route add default via {via}",
        )
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as wire:
        wire.bind(("eth0", 0))
        for packet in packets:
            wire.send(bytes(ETHER / packet))
            back = eventually(
                lambda: (got := Ether(wire.recv(2048)).payload).src == packet.src and got, "the packet"
            )
            yield STATES[((back.tos if packet.version == 4 else back.tc) >> 2) - 1]


@pytest.mark.root
@pytest.mark.parametrize("seed", range(3))
def test_packets_have_the_states_that_linux_gives_them(network, replay, seed):
    draw = random.Random(seed)
    talks = [
        list(draw.choice([tcp_talk, tcp_talk, other_talk])(draw, draw.choice([4, 6]), 2000 + n))
        for n in range(100)
    ]
    packets = [packet for talk in talks for packet in talk]
    expected = iter(list(states_under_linux(network, packets)))
    ours = iter(row["rule"] for row in replay(packets)[0])
    seen = set()
    for talk in talks:
        rows = [
            (packet.sprintf("{TCP:%TCP.sport% %TCP.flags% %TCP.seq% %TCP.ack%}"), next(expected), next(ours))
            for packet in talk
        ]
        assert [row[2] for row in rows] == [row[1] for row in rows], "\n".join(map(str, rows))
        seen |= {row[1] for row in rows}
    assert seen == set(STATES)


def udp(back=False, port=4000):
    return header(4, back) / (UDP(sport=53, dport=port) if back else UDP(sport=port, dport=53))


def tcp(flags, seq, ack, back=False):
    return header(4, back) / TCP(
        sport=80 if back else 4000, dport=4000 if back else 80, flags=flags, seq=seq, ack=ack
    )


HANDSHAKE = [tcp("S", 99, 0), tcp("SA", 499, 100, back=True), tcp("A", 100, 500)]


@pytest.mark.root
def test_a_client_reconnects_to_a_server_that_remembers_or_refuses_it(network, replay):
    talks = []
    for old in (500_000_000, 3_000_000_000):
        challenge = [tcp("S", 99, 0), tcp("A", 7, old, back=True)]
        talks += [
            [*challenge, tcp("R", old, 0), *HANDSHAKE],
            [*challenge, *challenge, tcp("R", old, 0), *HANDSHAKE],
            [tcp("S", old - 1, 0), tcp("SA", old, old, back=True), tcp("A", old, old + 1)]
            + [tcp("A", old + 1, old, back=True), tcp("S", 99, 0), tcp("RA", 0, 100, back=True)],
        ]
    packets = []
    for port, talk in enumerate(talks, 5000):
        for packet in map(IP.copy, talk):
            packet[TCP].setfieldval("sport" if packet.dport == 80 else "dport", port)
            packets.append(packet)
    assert [row["rule"] for row in replay(packets)[0]] == list(states_under_linux(network, packets))


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "backwards"])
@pytest.mark.parametrize("version, size", [(4, 400), (4, 24), (6, 400)])
def test_a_fragmented_segment_moves_the_window_as_a_whole_one_does(replay, version, size, order):
    def segment(flags, seq, ack, back=False, length=0):
        ports = {"sport": 80, "dport": 4000} if back else {"sport": 4000, "dport": 80}
        body = TCP(flags=flags, seq=seq, ack=ack, options=[("Timestamp", (1, 1))], **ports) / bytes(length)
        return header(version, back) / body

    def pieces(packet):
        if version == 4:
            return fragment(packet, size)
        return fragment6(IPv6(src=packet.src, dst=packet.dst) / IPv6ExtHdrFragment() / packet[TCP], size)

    talk = [segment("S", 99, 0), segment("SA", 499, 100, True), segment("A", 100, 500)]
    for flags, seq, end in (("PA", 500, 1500), ("FA", 1500, 2501)):
        talk += pieces(segment(flags, seq, 100, True, 1000))[::order]
        talk += [segment("A", 100, end + 1), segment("A", 100, end)]
    invalid = [packet.ack for packet, row in zip(talk, replay(talk)[0]) if row["rule"] == "invalid"]
    assert invalid == [1501, 2502]


@pytest.mark.parametrize(
    "talk, probe, seconds",
    [
        ([udp()], udp(back=True), 30),
        ([(-5, udp()), (-5, udp(back=True)), udp()], udp(back=True), 120),
        ([header(4) / ICMP(id=1)], header(4, back=True) / ICMP(type=0, id=1), 30),
        (HANDSHAKE[:1], HANDSHAKE[1], 120),
        (HANDSHAKE, tcp("A", 500, 100, back=True), 5 * 86400),
        (
            [*HANDSHAKE, tcp("R", 100 + (1 << 30), 0)],
            tcp("A", 500, 100, back=True),
            5 * 86400,
        ),
        ([*HANDSHAKE, tcp("R", 100, 0)], tcp("A", 500, 100, back=True), 10),
    ],
    ids=[
        "udp",
        "udp stream",
        "ping",
        "syn",
        "established",
        "after a reset outside the window",
        "after a reset",
    ],
)
def test_a_connection_lasts_as_long_as_on_linux(replay, talk, probe, seconds):
    assert replay([*talk, (seconds - 1, probe)])[0][-1]["rule"] == "established"
    assert replay([*talk, (seconds + 1, probe)])[0][-1]["rule"] != "established"


def with_fresh_checksums(packet):
    fresh = packet.copy()
    layer = fresh
    while layer:
        for name in {"chksum", "cksum"} & set(layer.fields):
            delattr(layer, name)
        layer = layer.payload
    return bytes(fresh)


@pytest.mark.parametrize("version, outer", [(4, "198.18.1.1"), (6, "2001:db8:1::1")])
def test_an_error_and_what_it_quotes_are_translated_back(replay, version, outer):
    ip, router = (IP, "198.19.9.9") if version == 4 else (IPv6, "2001:db8:99::9")
    inner, far = ENDS[version]
    error = ICMP(type=11) if version == 4 else ICMPv6DestUnreach()
    for body in (
        UDP(sport=4000, dport=53),
        TCP(sport=4000),
        ICMP(id=4000) if version == 4 else ICMPv6EchoRequest(id=4000),
    ):
        rival = ip(src=inner + "1", dst=far) / body
        sent = replay([rival, header(version) / body], nat=MASQUERADE, rules=[])[1][1]
        assert sent.src == outer and bytes(sent) == with_fresh_checksums(sent)
        back = replay(
            [rival, header(version) / body, ip(src=router, dst=outer) / error / bytes(sent)],
            nat=MASQUERADE,
            rules=[],
        )[1][2]
        lowered = {"ttl" if version == 4 else "hlim": 63}
        assert bytes(back) == bytes(
            ip(src=router, dst=inner, **lowered) / error / bytes(ip(src=inner, dst=far, **lowered) / body)
        )


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "backwards"])
@pytest.mark.parametrize("version", [4, 6])
def test_later_fragments_follow_their_first(replay, version, order):
    def pieces(dport, number):
        body = UDP(sport=4000, dport=dport) / bytes(3000)
        if version == 6:
            return fragment6(header(6) / IPv6ExtHdrFragment(id=number) / body, 1280)
        return fragment(IP(src=ENDS[4][0], dst=ENDS[4][1], id=number) / body, 1200)

    packets = [*pieces(53, 1)[::order], *pieces(54, 2)[::order], pieces(53, 3)[1]]
    verdicts, sent = replay(
        packets, nat=MASQUERADE, rules=[{"name": "dns", "dport": 53}], default_action="drop"
    )
    assert [row["rule"] or row["reason"] for row in verdicts] == ["dns"] * 3 + ["default_action"] * 3 + [
        "orphan_fragment"
    ]
    assert {packet.src for packet in sent} == {"198.18.1.1" if version == 4 else "2001:db8:1::1"}


def test_the_first_entry_of_each_kind_holds_and_explain_agrees(replay, sluice):
    nat = [
        {"dport": 1, "dnat": "none"},
        {"proto": "udp", "dport": "1-2", "dnat": "198.19.7.7:53"},
        {"dst": "198.19.7.7", "snat": "none"},
        {"snat": "198.19.8.1-198.19.8.200"},
    ]
    rules = [{"name": "sees", "src": ENDS[4][0], "dst": "198.19.7.7", "dport": 53}]
    verdicts, sent = replay(
        [header(4) / UDP(sport=9, dport=port) for port in (1, 2, 3)], nat=nat, rules=rules
    )
    assert [row["rule"] for row in verdicts] == ["", "sees", ""]
    pooled = sent[0].src
    assert pooled.startswith("198.19.8.")
    assert [(each.src, each.dst, each.dport) for each in sent] == [
        (pooled, ENDS[4][1], 1),
        (ENDS[4][0], "198.19.7.7", 53),
        (pooled, ENDS[4][1], 3),
    ]
    packet = [
        "explain",
        "-c",
        "c.yaml",
        "--src",
        ENDS[4][0],
        "--dst",
        ENDS[4][1],
        "--proto",
        "udp",
        "--json",
        "--dport",
    ]
    answers = [json.loads(sluice(*packet, *more).stdout) for more in ([1], [2], [2, "--state", "invalid"])]
    assert [(each["dnat"], each["snat"]) for each in answers] == [
        (None, pooled),
        ("198.19.7.7:53", None),
        (None, None),
    ]


def test_each_refusal_has_its_reason(replay):
    verdicts = replay([udp(), udp(back=True), udp(port=4001)], conntrack={"max": 1})[0]
    assert [row["reason"] for row in verdicts] == ["", "", "conntrack_full"]
    tunnels = [IP(src=f"198.19.0.{host}", dst="198.19.1.2", proto=47) for host in (1, 2)]
    verdicts = replay(
        [tunnels[0], IP(src="198.19.1.2", dst="198.18.1.1", proto=47), tunnels[1]], nat=MASQUERADE
    )[0]
    assert [row["reason"] for row in verdicts] == ["", "", "nat_ports_full"]
    unnumbered = [{"prefix": "0.0.0.0/0", "dev": "silent"}]
    assert (
        replay([udp()], nat=[{"snat": "masquerade"}], routes=unnumbered)[0][0]["reason"] == "nat_no_address"
    )
