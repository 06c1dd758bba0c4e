"""Generated rule sets give each packet the same fate under Sluice and under Linux's nftables."""

import json
import random

import pytest
from beside_linux import (
    LAST_PORT,
    MARK,
    NAMES,
    ROUTER_MAC,
    add_hosts,
    address,
    exchange,
    linux_routing,
    routing_of,
)
from harness import TWO_WORKERS
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6
from scapy.layers.l2 import Ether

pytestmark = pytest.mark.root

PORTS = [22, 53, 80, 443, 8000, 8050]
FLAGS = {
    "syn/syn,ack": "& (syn|ack) == syn",
    "ack": "& ack == ack",
    "fin,psh/fin,psh": "& (fin|psh) == fin|psh",
}


class Firewall:
    """The same random rules in both languages."""

    def __init__(self, seed):
        self.draw = random.Random(seed)
        self.sets, self.count = {}, 0
        self.declarations = ["chain refuse { meta l4proto tcp reject with tcp reset; reject; }"]
        made = {
            name: [self.rule(level) for _ in range(12)] for level, name in enumerate(["main", "c1", "c2"])
        }
        made["main"].insert(0, ({"dport": LAST_PORT}, f"udp dport {LAST_PORT} accept"))
        # The hosts' own multicast never comes to Linux's FORWARD chain.
        made["main"].insert(
            0, ({"not": {"src": ["198.19.0.0/16", "2001:db8:90::/44"]}, "action": "drop"}, "")
        )
        lists = {name: [ours for ours, _ in rules] for name, rules in made.items()}
        policy = self.draw.choice(["accept", "drop"])
        self.config = {
            "sets": self.sets,
            "rules": lists.pop("main"),
            "chains": lists,
            "default_action": policy,
        }
        hook = {"main": f"type filter hook forward priority 0; policy {policy}"}
        chains = [
            f"chain {name} {{\n{hook.get(name, '')}\n" + "\n".join(text for _, text in rules) + "\n}"
            for name, rules in made.items()
        ]
        self.nft = "table inet compared {\n" + "\n".join(self.declarations + chains) + "\n}\n"

    def addresses(self, key, version):
        firsts = [
            (self.draw.randrange(3), self.draw.randrange(2, 240)) for _ in range(self.draw.choice([3, 40]))
        ]
        width = 150 // len(firsts) + 2
        ranges = [
            f"{address(version, n, first)}-{address(version, n, min(first + width, 250))}"
            for n, first in firsts
        ]
        name = f"s{len(self.sets)}"
        self.sets[name] = ranges
        self.declarations.append(
            f"set {name} {{ type ipv{version}_addr; flags interval; auto-merge; "
            f"elements = {{ {', '.join(ranges)} }} }}"
        )
        return f"${name}", f"{'ip' if version == 4 else 'ip6'} {key[0]}addr @{name}"

    def field(self, key, version):
        """Its value for Sluice, and its expression for nftables."""
        pick, ip, icmp = (
            self.draw.choice,
            "ip" if version == 4 else "ip6",
            "icmp" if version == 4 else "icmpv6",
        )
        if key in ("src", "dst"):
            return self.addresses(key, version)
        # Linux has lowered the TTL by the time that its rules see a forwarded packet.
        ttl = "ip ttl" if version == 4 else "ip6 hoplimit"
        return pick(
            {
                "in": [(name, f"iifname {name}") for name in NAMES],
                "out": [(name, f"oifname {name}") for name in NAMES],
                "proto": [(name, f"meta l4proto {name}") for name in ("tcp", "udp")],
                "dport": [
                    (text, f"meta l4proto {{ tcp, udp }} th dport {text}")
                    for text in ("22", "53-443", "8000-8099")
                ],
                "tcp_flags": [(ours, f"tcp flags {theirs}") for ours, theirs in FLAGS.items()],
                "icmp_type": [(name, f"{icmp} type {name}") for name in ("echo-request", "echo-reply")],
                "icmp_code": [(1, f"{icmp} code 1")],
                "match_dscp": [(text, f"{ip} dscp {text}") for text in ("ef", "0-10")],
                "length": [(text, f"meta length {text}") for text in ("0-200", "300-1500")],
                "ttl": [("0-9", f"{ttl} 0-8"), ("64", f"{ttl} 63")],
            }[key]
        )

    def rule(self, level):
        draw, version = self.draw, self.draw.choice([4, 6])
        anywhere = ["in", "out", "src", "dst", "match_dscp", "length", "ttl"]
        of_transport = ["proto", "dport", "tcp_flags", "icmp_type", "icmp_code"]
        keys = draw.sample(anywhere, draw.choice([1, 2])) + draw.sample(of_transport, draw.choice([0, 1]))
        fields = {key: self.field(key, version) for key in keys}
        excluded = {
            key: self.field(key, version)
            for key in draw.sample(anywhere + of_transport, draw.choice([0, 0, 1, 2]))
        }
        self.count += 1
        actions = [
            ({"action": "accept"}, "accept"),
            ({"dscp": "af21"}, f"{'ip' if version == 4 else 'ip6'} dscp set af21 accept"),
            ({"action": "drop"}, "drop"),
            ({"action": "continue"}, ""),
            ({"action": "reject", "reject_with": "admin-prohibited"}, "reject with icmpx admin-prohibited"),
            ({"action": "reject"}, "jump refuse"),
            *[({"jump": f"c{later}"}, f"jump c{later}") for later in range(level + 1, 3)],
            *[({"action": "return"}, "return")] * (level > 0),
        ]
        action, statement = draw.choice(actions)
        ours = {"name": f"r{self.count}", "src": "0.0.0.0/0" if version == 4 else "::/0"}
        ours |= {key: value for key, (value, _) in fields.items()} | action
        if excluded:
            ours["not"] = {key: value for key, (value, _) in excluded.items()}
        lines = ["meta mark set 0", *(f"{text} meta mark set 1" for _, text in excluded.values())]
        tests = " ".join(text for _, text in fields.values())
        lines.append(
            f"meta mark 0 meta nfproto ipv{version} {tests} counter {statement} comment r{self.count}"
        )
        return ours, "\n".join(lines)


def packets(seed):
    """Each with the host that sends it. Its number is in its payload, and in TCP's sequence numbers."""
    draw = random.Random(seed)
    flows = [
        (
            draw.choice([4, 6]),
            draw.sample(range(3), 2),
            draw.sample(range(2, 250), 2),
            draw.choice("ttui"),
            draw.choice(PORTS),
        )
        for _ in range(60)
    ]
    for number in range(200):
        version, (here, there), (src, dst), protocol, port = draw.choice(flows)
        ends = {"src": address(version, here, src), "dst": address(version, there, dst)}
        dscp, ttl = draw.choice([0, 0, 10, 46]), draw.choice([64, 64, 9, 10])
        ip = IP(tos=dscp << 2, ttl=ttl, **ends) if version == 4 else IPv6(tc=dscp << 2, hlim=ttl, **ends)
        payload = MARK + number.to_bytes(2) + bytes(draw.choice([0, 0, 200, 600]))
        reply, code = draw.randrange(2), draw.randrange(2)
        if protocol == "t":
            body = (
                TCP(
                    sport=1000,
                    dport=port,
                    flags=draw.choice(["S", "A", "A", "FPA", "SA"]),
                    seq=number << 16,
                    ack=number << 16,
                )
                / payload
            )
        elif protocol == "u":
            body = UDP(sport=1000, dport=port) / payload
        elif version == 4:
            body = ICMP(type=8 - 8 * reply, code=code) / payload
        else:
            body = ICMPv6EchoRequest(type=128 + reply, code=code, data=payload)
        yield here, bytes(Ether(dst=ROUTER_MAC, src=f"02:00:00:00:{here:02x}:02") / ip / body)


def outcome_in(frame, host):
    """The number of the packet that a frame is or answers, and what the frame says of it."""
    parsed = Ether(frame)
    if TCP in parsed and parsed[TCP].flags.R:
        tcp = parsed[TCP]
        return (tcp.seq | tcp.ack) >> 16, (
            "reset",
            host,
            parsed.payload.src,
            tcp.sport,
            str(tcp.flags),
            tcp.seq,
            tcp.ack,
        )
    if MARK not in frame:
        return None, None
    number = int.from_bytes(frame.partition(MARK)[2][:2])
    if ICMPv6DestUnreach in parsed or (ICMP in parsed and parsed[ICMP].type == 3):
        return number, ("unreachable", host, parsed.payload.payload.code)
    return number, ("forwarded", host, frame[14:16])


def under_linux(network, firewall, sent):
    with linux_routing(network) as linux:
        linux.run("nft -f -", stdin=firewall.nft)
        outcomes = exchange(network.hosts, sent, outcome_in)
        listed = json.loads(linux.run("nft -j list ruleset"))["nftables"]
    rules = [each["rule"] for each in listed if "rule" in each]
    counts = {
        rule["comment"]: part["counter"]["packets"]
        for rule in rules
        for part in rule["expr"]
        if "counter" in part
    }
    return outcomes, counts


@pytest.mark.parametrize("seed", range(10))
def test_each_packet_has_the_same_fate(network, seed):
    hosts = add_hosts(network)
    firewall, sent = Firewall(seed), list(packets(seed))
    expected, counts = under_linux(network, firewall, sent)
    assert 0 < len(expected) and sum(counts.values()) > 20

    router = network.start(lcores=TWO_WORKERS if seed % 2 else {}, **routing_of(hosts), **firewall.config)
    assert exchange(hosts, sent, outcome_in, len(expected)) == expected
    rules = router.stop()["rules"]
    assert {name: rules[name]["packets"] for name in counts} == counts
