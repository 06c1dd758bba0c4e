"""Generated rule sets give each packet the same fate under Sluice and under Linux's nftables."""

import json
import random
import socket
from ipaddress import ip_address

import pytest
from harness import TWO_WORKERS, eventually
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6
from scapy.layers.l2 import Ether

pytestmark = pytest.mark.root

NAMES = ["lan", "wan", "dmz"]
ROUTER_MAC = "02:00:00:00:00:01"
# The networks beyond each host, which forwards nothing and so never answers.
BEYOND = [{4: f"198.19.{n}.0", 6: f"2001:db8:9{n}::"} for n in range(3)]
PORTS = [22, 53, 80, 443, 8000, 8050]
FLAGS = {
    "syn/syn,ack": "& (syn|ack) == syn",
    "ack": "& ack == ack",
    "fin,psh/fin,psh": "& (fin|psh) == fin|psh",
}
MARK = b"compared"
LAST_PORT = 9


def address(version, network, host):
    return str(ip_address(BEYOND[network][version]) + host)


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
        counts = "jump" not in action and statement != "return"
        lines = ["meta mark set 0", *(f"{text} meta mark set 1" for _, text in excluded.values())]
        tests = " ".join(text for _, text in fields.values())
        lines.append(
            f"meta mark 0 meta nfproto ipv{version} {tests} "
            f"{'counter' * counts} {statement} comment r{self.count}"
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


def exchange(hosts, sent, expected=0):
    """What comes of each packet. It waits for `expected` outcomes, and for a last packet to each host."""
    wires = [host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) for host in hosts]
    for wire in wires:
        wire.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
        wire.bind(("eth0", 0))
        wire.setblocking(False)
    outcomes, ends = {}, set()

    def all_are_in():
        for host, wire in enumerate(wires):
            try:
                while frame := wire.recv(2048):
                    if b"the last" in frame:
                        ends.add(host)
                    number, outcome = outcome_in(frame, host)
                    outcomes.update({number: outcome} if outcome else {})
            except BlockingIOError:
                pass
        return len(ends) == len(hosts) and len(outcomes) >= expected

    for here, frame in sent:
        wires[here].send(frame)
    for here, wire in enumerate(wires):
        ip = IP(src=address(4, here, 1), dst=address(4, (here + 1) % 3, 1))
        wire.send(bytes(Ether(dst=ROUTER_MAC) / ip / UDP(dport=LAST_PORT) / b"the last"))
    eventually(all_are_in, "the packets")
    for wire in wires:
        wire.close()
    return outcomes


def under_linux(network, firewall, sent):
    linux = network.middle
    linux.run("nft -f -", stdin=firewall.nft)
    for setting, value in {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/icmp_ratemask": 0,
        "ipv6/icmp/ratemask": "\n",
    }.items():
        linux.sysctl(setting, value)
    for name, host, beyond in zip(NAMES, network.hosts, BEYOND):
        linux.sysctl(f"ipv6/conf/{name}/disable_ipv6", 0)
        for version, prefix in zip((4, 6), host.gateway_prefixes):
            linux.ip(
                f"address add {prefix} dev {name}",
                f"neighbor replace {host.address[version]} lladdr {host.mac} dev {name}",
                f"route add {beyond[version]}/{24 if version == 4 else 64} via {host.address[version]}",
            )
    outcomes = exchange(network.hosts, sent)
    rules = [
        each["rule"] for each in json.loads(linux.run("nft -j list ruleset"))["nftables"] if "rule" in each
    ]
    counts = {
        rule["comment"]: part["counter"]["packets"]
        for rule in rules
        for part in rule["expr"]
        if "counter" in part
    }
    linux.run("nft flush ruleset")
    linux.sysctl("ipv4/ip_forward", 0)
    linux.sysctl("ipv6/conf/all/forwarding", 0)
    for name in NAMES:
        linux.sysctl(f"ipv6/conf/{name}/disable_ipv6", 1)
        linux.ip(f"address flush dev {name}")
    return outcomes, counts


@pytest.mark.parametrize("seed", range(10))
def test_each_packet_has_the_same_fate(network, seed):
    hosts = [network.add_host(name) for name in NAMES]
    network.middle.ip(*(f"link set {name} address {ROUTER_MAC}" for name in NAMES))
    firewall, sent = Firewall(seed), list(packets(seed))
    expected, counts = under_linux(network, firewall, sent)
    assert 0 < len(expected) and sum(counts.values()) > 20

    ways = [(host, version, beyond[version]) for host, beyond in zip(hosts, BEYOND) for version in (4, 6)]
    router = network.start(
        neighbors=[{"address": host.address[version], "mac": host.mac} for host, version, _ in ways],
        routes=[
            {"prefix": f"{first}/{24 if version == 4 else 64}", "via": host.address[version]}
            for host, version, first in ways
        ],
        lcores=TWO_WORKERS if seed % 2 else {},
        **firewall.config,
    )
    assert exchange(hosts, sent, len(expected)) == expected
    rules = router.stop()["rules"]
    assert {name: rules[name]["packets"] for name in counts} == counts
