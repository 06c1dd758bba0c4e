"""Generated firewalls treat a two-way exchange alike under Linux and, saved and imported, under Sluice."""

import random
from ipaddress import ip_address

import pytest
import yaml
from beside_linux import LAST_PORT, MARK, ROUTER_MAC, add_hosts, address, exchange, linux_routing, routing_of
from harness import TWO_WORKERS
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoReply, ICMPv6EchoRequest, IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap, wrpcap
from test_firewall import verdicts_in

pytestmark = pytest.mark.root

NAMES = ["vif1", "wan", "vif2"]
PORTS = [22, 53, 80, 443, 8050]
FIRST_PORT = 20000
UNROUTED = {4: "198.19.7.7", 6: "2001:db8:97::7"}
# Each base chain, with its hook in nftables' words.
BASES = {
    ("raw", "PREROUTING"): "filter hook prerouting priority raw",
    ("mangle", "PREROUTING"): "filter hook prerouting priority mangle",
    ("mangle", "FORWARD"): "filter hook forward priority mangle",
    ("nat", "PREROUTING"): "nat hook prerouting priority dstnat",
    ("filter", "FORWARD"): "filter hook forward priority filter",
    ("mangle", "POSTROUTING"): "filter hook postrouting priority mangle",
    ("nat", "POSTROUTING"): "nat hook postrouting priority srcnat",
}


def with_ports(host, ports):
    return f"[{host}]:{ports}" if ":" in host else f"{host}:{ports}"


class Firewall:
    """One family's random rules. Each match and target is a pair: iptables' words, and nftables'."""

    nft_sets = ""

    def __init__(self, draw, version):
        self.draw, self.version = draw, version
        self.ip, self.icmp = ("ip", "icmp") if version == 4 else ("ip6", "icmpv6")
        self.policy = draw.choice(["ACCEPT", "DROP"])
        self.chains = self.random_chains()
        for base in BASES:
            self.chains.setdefault(base, []).insert(
                0, (f"-p udp --dport {LAST_PORT} -j ACCEPT", f"udp dport {LAST_PORT} accept")
            )

    def random_chains(self):
        draw = self.draw
        early, routed = ["in", "src", "dst", "port"], ["in", "out", "src", "dst", "port"]
        every = [*routed, "state", "flags", "icmp", "ttl", "length", "dnat", "version"]
        stop, go, back = ("-j DROP", "drop"), ("-j ACCEPT", "accept"), ("-j RETURN", "return")
        ends = [go, go, stop, back, ("-j REJECT", "reject"), ("-j LOG", "log"), ("", "counter")]
        calls = [
            [(f"-{verb[0]} {name}", f"{verb} filter_{name}") for verb in ("jump", "goto")] for name in "ab"
        ]
        marks = [self.mark(10), self.mark(46)]
        clamp = (
            "-p tcp --tcp-flags SYN,RST SYN -j TCPMSS --set-mss 1300",
            "tcp flags syn / syn,rst tcp option maxseg size set 1300",
        )
        from_lan = ("-i vif1", "iifname vif1")
        unreachable = ("-m mark --mark 0 -j DROP", "meta mark 0 drop")
        replies = ("-m state --state ESTABLISHED,RELATED -j ACCEPT", "ct state established,related accept")
        return {
            ("raw", "PREROUTING"): self.rules(2, early, [stop, go], 3)
            + self.rules(2, ["in", "port"], [stop], 2, always="rpf"),
            ("mangle", "PREROUTING"): self.rules(2, [*early, "state"], [stop, go, *marks], 3),
            ("mangle", "FORWARD"): [*self.rules(3, routed, [go, *marks]), clamp],
            ("mangle", "POSTROUTING"): [("-p udp -j CHECKSUM --checksum-fill", "meta nftrace set 0")],
            ("nat", "PREROUTING"): self.rules(1, early, [("-j LOG", "log")])
            + [tuple(f"{start} {words.replace('1300', '1200')}" for start, words in zip(from_lan, clamp))]
            + [self.port_forward() for _ in range(3)],
            ("nat", "out"): self.rules(3, routed, [go, back, *self.new_sources()]),
            ("nat", "POSTROUTING"): self.rules(
                5, routed[1:], [go, ("-j out", "jump nat_out"), *self.new_sources()]
            )
            + [self.new_ports()],
            ("filter", "b"): self.rules(6, every, ends) + [back, unreachable],
            ("filter", "a"): self.rules(6, every, ends + calls[1]),
            ("filter", "FORWARD"): [replies] * draw.randrange(2)
            + self.rules(14, every, [go, *ends, *calls[0], *calls[1]]),
        }

    def mark(self, dscp):
        return f"-j DSCP --set-dscp {dscp}", f"{self.ip} dscp set {dscp}"

    def match(self, kind):
        draw, pick, ip = self.draw, self.draw.choice, self.ip
        no, unequal = pick([("", ""), ("", ""), ("! ", "!= ")])
        if kind in ("in", "out"):
            name = pick([*NAMES, "vif+"])
            return f"{no}-{kind[0]} {name}", f'{kind[0]}ifname {unequal}"{name.replace("+", "*")}"'
        if kind in ("src", "dst"):
            net = draw.randrange(3)
            prefix = f"{address(self.version, net, pick([0, 128]))}/{25 if self.version == 4 else 121}"
            span = "-".join(address(self.version, net, host) for host in (20, 200))
            return pick(
                [
                    (f"{no}-{kind[0]} {prefix}", f"{ip} {kind[0]}addr {unequal}{prefix}"),
                    (f"-m iprange {no}--{kind}-range {span}", f"{ip} {kind[0]}addr {unequal}{{ {span} }}"),
                ]
            )
        protocol, state = pick(["tcp", "udp"]), pick(["new", "established", "new,invalid"])
        ttl = ("ttl --ttl", "ip ttl") if self.version == 4 else ("hl --hl", "ip6 hoplimit")
        return pick(
            {
                "port": [
                    (f"{no}-p {protocol}", f"meta l4proto {unequal}{protocol}"),
                    (f"-p {protocol} {no}--dport 53:443", f"{protocol} dport {unequal}53-443"),
                    (f"-p {protocol} {no}--sport 1024:", f"{protocol} sport {'<' if no else '>='} 1024"),
                    (
                        f"-p {protocol} -m multiport {no}--dports 22,80",
                        f"{protocol} dport {unequal}{{ 22, 80 }}",
                    ),
                ],
                "flags": [(f"-p tcp {no}--syn", f"tcp flags & (fin|syn|rst|ack) {unequal or '== '}syn")],
                "icmp": [
                    (
                        f"-p {self.icmp} {no}--{self.icmp}-type echo-request",
                        f"{self.icmp} type {unequal}echo-request",
                    )
                ],
                "state": [
                    (f"-m conntrack {no}--ctstate {state.upper()}", f"ct state {unequal}{{ {state} }}")
                ],
                "dnat": [("-m conntrack --ctstate DNAT", "ct status dnat")],
                "ttl": [(f"-m {ttl[0]}-lt 10", f"{ttl[1]} < 10"), (f"-m {ttl[0]}-eq 63", f"{ttl[1]} 63")],
                "version": [("", f"{ip} version {self.version}")],
                "rpf": [
                    ("-m rpfilter --invert", "fib saddr . iif oif missing"),
                    ("-m rpfilter --loose --invert", "fib saddr oif 0"),
                    (
                        "-m rpfilter --loose -m rpfilter --invert",
                        "fib saddr oif exists fib saddr . iif oif 0",
                    ),
                ],
                "length": [(f"-m length {no}--length 0:200", f"meta length {unequal}0-200")],
            }[kind]
        )

    def rules(self, count, kinds, targets, tests=2, always=None):
        made = []
        for _ in range(count):
            chosen = self.draw.sample(kinds, self.draw.choice([tests - 1, tests]))
            of_transport = [kind for kind in chosen if kind in ("port", "flags", "icmp")]
            parts = [self.match(kind) for kind in chosen if kind not in of_transport[1:]]
            parts += [self.match(always)] if always else []
            made.append(joined(*parts, self.draw.choice(targets)))
        return made

    def new_sources(self):
        outer = address(self.version, 1, 251)
        return [("-j MASQUERADE", "masquerade"), (f"-j SNAT --to-source {outer}", f"snat to {outer}")]

    def new_ports(self):
        """The ranges hold every source port of the test, so that Linux keeps each."""
        outer = with_ports(address(self.version, 1, 252), "10000-30000")
        return self.draw.choice(
            [
                (
                    "-p tcp -o wan -j MASQUERADE --to-ports 1024-65535",
                    "meta l4proto tcp oifname wan masquerade to :1024-65535",
                ),
                (f"-p udp -o wan -j SNAT --to {outer}", f"meta l4proto udp oifname wan snat to {outer}"),
            ]
        )

    def port_forward(self):
        pick = self.draw.choice
        server, protocol, port = address(self.version, pick([0, 2]), 100), pick(["tcp", "udp"]), pick(PORTS)
        to = pick([server, with_ports(server, 80), with_ports(server, "20-9000")])
        return pick(
            [
                (
                    f"-i wan -p {protocol} --dport {port} -j DNAT --to {to}",
                    f"iifname wan {protocol} dport {port} dnat to {to}",
                )
            ]
            * 4
            + self.rules(1, ["src", "port"], [("-j ACCEPT", "accept")], 2)
        )

    def for_iptables(self):
        text = ""
        for table in ("raw", "mangle", "nat", "filter"):
            chains = {name: rules for (owner, name), rules in self.chains.items() if owner == table}
            policies = {name: "ACCEPT" if name.isupper() else "-" for name in chains}
            policies |= {"FORWARD": self.policy} if table == "filter" else {}
            text += f"*{table}\n" + "".join(f":{name} {policy} [0:0]\n" for name, policy in policies.items())
            text += "".join(f"-A {name} {rule}\n" for name in chains for rule, _ in chains[name]) + "COMMIT\n"
        return text

    def for_nftables(self):
        text = ""
        for key, rules in self.chains.items():
            policy = self.policy.lower() if key == ("filter", "FORWARD") else "accept"
            head = [f"type {BASES[key]}; policy {policy}"] if key in BASES else []
            text += f"chain {'_'.join(key)} {{\n" + "\n".join(head + [rule for _, rule in rules]) + "\n}\n"
        return f"table {self.ip} t {{\n{self.nft_sets}{text}}}\n"


def frame(host, ends, body, number, ttl=64, size=0):
    ip = IPv6(hlim=ttl, **ends) if ":" in ends["src"] else IP(ttl=ttl, **ends)
    payload = MARK + number.to_bytes(2) + bytes(size)
    return host, bytes(Ether(dst=ROUTER_MAC, src=f"02:00:00:00:{host:02x}:02") / ip / body / payload)


def first_packets(draw):
    for number in range(150):
        version, (here, there) = draw.choice([4, 6]), draw.sample(range(3), 2)
        ends = {
            "src": address(version, 3 - here - there if number % 10 == 5 else here, draw.randrange(2, 250)),
            "dst": address(version, there, draw.randrange(2, 250)),
        }
        if number % 10 == 0:
            ends["src"] = UNROUTED[version]
        ports = {"sport": FIRST_PORT + number, "dport": draw.choice(PORTS)}
        echo = (ICMP if version == 4 else ICMPv6EchoRequest)(id=FIRST_PORT + number)
        body = draw.choice([TCP(**ports, options=[("MSS", 1460)]), UDP(**ports)] * 2 + [echo])
        yield frame(here, ends, body, number, draw.choice([64, 64, 10, 11]), draw.choice([0, 300]))


def outcome_in(received, host):
    """The number of the exchange that a frame belongs to, and what came of its packet."""
    parsed = Ether(received)
    if TCP in parsed and parsed[TCP].flags.R:
        return max(parsed[TCP].sport, parsed[TCP].dport) - FIRST_PORT, ("reset", host)
    if MARK not in received:
        return None, None
    number = int.from_bytes(received.partition(MARK)[2][:2])
    if ICMPv6DestUnreach in parsed or (ICMP in parsed and parsed[ICMP].type == 3):
        return number, ("unreachable", host, parsed.payload.payload.code)
    return number, ("forwarded", host, parsed.payload.summary(), received[14:].hex())


def fates_of(hosts, sent, expected=0):
    """Every fifth source is spoofed or unrouted. Linux routes a rejection to it, and Sluice sends it back."""

    def outcome_or_none(received, host):
        number, outcome = outcome_in(received, host)
        return (
            (None, None) if outcome and outcome[0] != "forwarded" and number % 5 == 0 else (number, outcome)
        )

    return exchange(hosts, sent, outcome_or_none, expected)


def answers_to(outcomes):
    """What the hosts send back for the packets that reached them."""
    for number, (fate, host, *rest) in outcomes.items():
        if fate != "forwarded":
            continue
        got = (IP if rest[1][0] == "4" else IPv6)(bytes.fromhex(rest[1]))
        if number % 10 == 0:  # The router has no way back to an unrouted source.
            continue
        if TCP in got:
            tcp = got[TCP]
            flags = "SA" if tcp.flags == "S" else "A"
            body = TCP(sport=tcp.dport, dport=tcp.sport, flags=flags, seq=tcp.ack or 7000, ack=tcp.seq + 1)
        elif UDP in got:
            body = UDP(sport=got.dport, dport=got.sport)
        elif got.payload.type in (8, 128):
            body = ICMP(type=0, id=got.payload.id) if got.version == 4 else ICMPv6EchoReply(id=got.payload.id)
        else:
            continue
        yield frame(host, {"src": got.dst, "dst": got.src}, body, number)


def load_and_save(linux, firewalls, tool, options=""):
    for name, firewall in firewalls.items():
        if tool == "nft":
            linux.run("nft -f -", stdin=firewall.for_nftables())
        else:
            linux.run(f"{name}-restore", stdin=firewall.for_iptables())
    savers = ["nft -j list ruleset"] if tool == "nft" else [f"{name}-save {options}" for name in firewalls]
    return "".join(map(linux.run, savers))


@pytest.mark.parametrize("tool", ["iptables", "nft"])
@pytest.mark.parametrize("seed", range(5))
def test_each_packet_has_the_same_fate_and_translation(network, sluice, seed, tool):
    draw, hosts = random.Random(seed), add_hosts(network, NAMES)
    firewalls = {"iptables": Firewall(draw, 4), "ip6tables": Firewall(draw, 6)}
    if seed == 0:
        del firewalls["ip6tables"]
    rounds, sent = [], list(first_packets(draw))
    with linux_routing(network) as linux:
        saved = load_and_save(linux, firewalls, tool, "-c" * (seed % 2))
        for _ in range(3):
            rounds.append((sent, fates_of(hosts, sent)))
            sent = list(answers_to(rounds[-1][1]))
    assert len(rounds[0][1]) < 150 and rounds[2][1]

    imported = sluice("import", "-", input=saved).stdout
    print(
        saved if tool == "iptables" else "".join(each.for_nftables() for each in firewalls.values()), imported
    )
    network.start(lcores=TWO_WORKERS if seed % 2 else {}, **routing_of(hosts), **yaml.safe_load(imported))
    for sent, expected in rounds:
        assert fates_of(hosts, sent, len(expected)) == expected


class FirewallWithMemory(Firewall):
    """Rules with limits and sets. No bucket refills and no entry expires during a test."""

    def random_chains(self):
        kind = f"type ipv{self.version}_addr; flags dynamic,timeout"
        saved = address(self.version, 0, 2)
        self.nft_sets = f"set a {{ {kind}; timeout 1h; elements = {{ {address(self.version, 0, 99)} }}; }}\n"
        self.nft_sets += f"set b {{ {kind}; elements = {{ {saved} }}; }}\n"
        self.ipsets = f"create s{self.version} hash:ip family inet{'6' * (self.version == 6)}\n"
        self.ipsets += f"add s{self.version} {saved}\n"
        self.meters = 0
        stop, go, back = ("-j DROP", "drop"), ("-j ACCEPT", "accept"), ("-j RETURN", "return")
        fill = (f"-j SET --add-set s{self.version} src", f"add @b {{ {self.ip} saddr }}")
        ends = [go, stop, stop, ("-j REJECT", "reject"), ("-j LOG", "log"), ("", "counter"), fill]
        return {
            ("mangle", "FORWARD"): [self.rule([self.mark(8)]) for _ in range(2)],
            ("filter", "a"): [self.rule([back], steps=1) for _ in range(2)]
            + [self.rule(ends) for _ in range(3)],
            ("filter", "FORWARD"): [self.rule([*ends, ("-j a", "jump filter_a")]) for _ in range(6)]
            + [("-j a", "jump filter_a"), ("-p udp -j ACCEPT", "meta l4proto udp accept")],
            # Linux also counts a dropped connection for a moment, and its own ICMP errors.
            # These rules see neither.
            ("mangle", "POSTROUTING"): [
                joined(
                    (f"-p {protocol}", f"meta l4proto {protocol}"), self.connection_count(), self.mark(value)
                )
                for protocol, value in [("tcp", 16), ("udp", 24), ("udp", 32)]
            ],
        }

    def rule(self, targets, steps=None):
        # This match becomes several rules of a config.
        several = (
            "-p tcp -m multiport --ports 22,80,443",
            "meta l4proto . th dport { tcp . 22, udp . 53, tcp . 80 }",
        )
        first = self.draw.choice([self.match("in"), self.match("port"), several, several])
        middle = [self.step() for _ in range(steps or self.draw.choice([1, 1, 2]))]
        last = [self.match("length")] * (not steps and self.draw.random() < 0.3)
        return joined(first, *middle, *last, self.draw.choice(targets))

    def meter(self, statement):
        """Returns its name, iptables' words for its key, and the whole nftables statement."""
        self.meters += 1
        name, side = f"m{self.meters}", self.draw.choice(["src", "dst"])
        length = self.draw.choice([0, 2])
        mask = ip_address(2 ** (32 if self.version == 4 else 128) - 2**length)
        key = f"{self.ip} {side[0]}addr" + f" & {mask}" * (length != 0)
        self.nft_sets += f"set {name} {{ type ipv{self.version}_addr; flags dynamic; }}\n"
        written = self.draw.choice([f"add @{name}", f"meter old_{name}"]) + f" {{ {key} {statement} }}"
        return name, side, mask.max_prefixlen - length, written

    def connection_count(self):
        count, is_over = self.draw.randrange(2, 6), self.draw.random() < 0.7
        _, side, length, written = self.meter(f"ct count {'over' * is_over} {count}")
        options = f"--connlimit-{'above' if is_over else 'upto'} {count} --connlimit-mask {length}"
        return f"-m connlimit {options} --connlimit-{side[0]}addr", written

    def step(self):
        pick, ip = self.draw.choice, self.ip
        burst, is_over, side, name = (
            pick([1, 2, 4]),
            pick([False, True]),
            pick(["source", "dest"]),
            pick("ab"),
        )
        rate, field = f"limit rate {'over' * is_over} 1/hour burst {burst} packets", f"{ip} {side[0]}addr"
        meter, per, length, written = self.meter(rate)
        recent = f"-m recent --name {name} --r{side}"
        return pick(
            [
                (f"-m limit --limit 1/hour --limit-burst {3 * burst}", rate),
                (
                    f"-m hashlimit --hashlimit-{'above' if is_over else 'upto'} 1/hour "
                    f"--hashlimit-burst {burst} "
                    f"--hashlimit-mode {per}ip --hashlimit-{per}mask {length} --hashlimit-name {meter}",
                    written,
                ),
                (
                    f"-m recent --name {name} --rsource --set",
                    f"{pick(['add', 'update'])} @{name} {{ {field} }}",
                ),
                (f"{recent} {pick(['', '!'])} --rcheck --seconds {pick([600, 900])}", f"{field} != @{name}"),
                (
                    f"-m recent --name {name} {pick(['--update', '--rcheck'])} "
                    f"--seconds 600 --hitcount {burst + 1}",
                    written,
                ),
                (f"-m set {pick(['', '!'])} --match-set s{self.version} src", f"{field} @{name}"),
            ]
        )


def joined(*pairs):
    return tuple(map(" ".join, zip(*pairs)))


def packets_of_few_hosts(draw):
    for number in range(300):
        version, (here, there) = draw.choice([4, 6]), draw.sample(range(3), 2)
        ends = {
            "src": address(version, here, draw.randrange(2, 6)),
            "dst": address(version, there, draw.randrange(2, 6)),
        }
        body = draw.choice([TCP, UDP])(sport=FIRST_PORT + number, dport=draw.choice(PORTS))
        yield frame(here, ends, body, number, size=draw.choice([0, 300]))


def dscp_of(ip):
    return (ip.tos if ip.version == 4 else ip.tc) >> 2


@pytest.mark.parametrize("tool", ["iptables", "nft"])
@pytest.mark.parametrize("seed", range(4))
def test_limits_and_sets_catch_the_same_packets(network, sluice, tmp_path, seed, tool):
    draw, hosts = random.Random(seed), add_hosts(network, NAMES)
    firewalls = {"iptables": FirewallWithMemory(draw, 4), "ip6tables": FirewallWithMemory(draw, 6)}
    sent, ipsets = list(packets_of_few_hosts(draw)), ""
    with linux_routing(network) as linux:
        if tool == "iptables":
            linux.run("ipset restore", stdin="".join(each.ipsets for each in firewalls.values()))
            ipsets = linux.run("ipset save")
        saved = ipsets + load_and_save(linux, firewalls, tool)
        outcomes = exchange(hosts, sent, outcome_in)
    expected = [
        dscp_of((IP if rest[1][0] == "4" else IPv6)(bytes.fromhex(rest[1]))) if fate == "forwarded" else fate
        for fate, _, *rest in (outcomes.get(number, ("dropped", 0)) for number in range(len(sent)))
    ]
    assert len(set(expected)) > 2

    imported = sluice("import", "-", input=saved).stdout
    print(
        saved if tool == "iptables" else "".join(each.for_nftables() for each in firewalls.values()), imported
    )
    (tmp_path / "c.yaml").write_text(
        yaml.dump({"interfaces": network.interfaces, **routing_of(hosts)}) + imported
    )
    # A replay takes one packet at a time, in the order that Linux saw them.
    frames = [Ether(each) for _, each in sent]
    for number, each in enumerate(frames):
        each.time = number / 1000
    wrpcap(str(tmp_path / "in.pcap"), frames)
    sluice("replay", "in.pcap", "-c", "c.yaml", "--in", "auto", "--verdicts", "v.csv", "--out", "out.pcap")
    passed = {}
    for each in rdpcap(str(tmp_path / "out.pcap")):
        number, (fate, *_) = outcome_in(bytes(each), None)
        passed[number] = dscp_of(each.payload) if fate == "forwarded" else fate
    ours = [
        "unreachable" if row["reason"] == "rejected" else passed.get(number, "dropped")
        for number, row in enumerate(verdicts_in(tmp_path / "v.csv"))
    ]
    assert ours == expected


POOL = [address(4, 2, host) for host in (100, 101, 102)]
MOVES_PORTS = {
    "iptables": "*nat\n"
    f"-A PREROUTING -p tcp --dport 80 -j DNAT --to {POOL[0]}-{POOL[2]}:8000-8003\n"
    "-A POSTROUTING -p tcp -m conntrack --ctstate DNAT -j MASQUERADE --to-ports 40000-40999\n"
    f"-A POSTROUTING -p udp --dport 53 -j SNAT --to {address(4, 1, 251)}:40000-40999\nCOMMIT\n",
    "nft": "table ip t {\nchain p { type nat hook prerouting priority dstnat\n"
    "tcp dport 80 dnat to jhash ip saddr mod 3 "
    f"map {{ 0 : {POOL[0]}, 1 : {POOL[1]}, 2 : {POOL[2]} }} : 8000-8003; }}\n"
    "chain q { type nat hook postrouting priority srcnat\n"
    "meta l4proto tcp ct status dnat masquerade to :40000-40999\n"
    f"udp dport 53 snat to {address(4, 1, 251)}:40000-40999; }}\n}}\n",
}
MOVES_PORTS["statistic"] = MOVES_PORTS["iptables"].replace(
    f"-j DNAT --to {POOL[0]}-{POOL[2]}:8000-8003",
    "\n-A PREROUTING -p tcp --dport 80 ".join(
        f"-m statistic --mode nth --every {3 - number} --packet 0 -j DNAT --to {host}:8000-8003"
        for number, host in enumerate(POOL)
    ),
)


@pytest.mark.parametrize("tool", MOVES_PORTS)
def test_pools_and_ranges_of_ports_are_those_of_linux(network, sluice, tool):
    """Which host or port of a range a connection gets is a free choice, so only the ranges are compared."""
    draw, hosts = random.Random(1), add_hosts(network, NAMES)
    sent = [
        frame(
            0,
            {"src": address(4, 0, 2 + number), "dst": address(4, 1, 5)},
            draw.choice([TCP, UDP])(sport=FIRST_PORT + number, dport=draw.choice([53, 80])),
            number,
        )
        for number in range(120)
    ]

    def ranges_in(outcomes):
        packets = {number: IP(bytes.fromhex(outcome[3])) for number, outcome in outcomes.items()}
        assert {ip.dst for ip in packets.values()} == {*POOL, address(4, 1, 5)}
        return {
            number: (ip.src, ip.dst in POOL, ip.sport // 1000, ip.dport // 4)
            for number, ip in packets.items()
        }

    with linux_routing(network) as linux:
        linux.run("nft -f -" if tool == "nft" else "iptables-restore", stdin=MOVES_PORTS[tool])
        saved = linux.run("nft -j list ruleset" if tool == "nft" else "iptables-save")
        expected = ranges_in(exchange(hosts, sent, outcome_in))
    network.start(**routing_of(hosts), **yaml.safe_load(sluice("import", "-", input=saved).stdout))
    assert ranges_in(exchange(hosts, sent, outcome_in, len(expected))) == expected


def saved_table(*rules, table="filter", chain="FORWARD", policy="ACCEPT"):
    return (
        f"*{table}\n:{chain} {policy} [0:0]\n"
        + "".join(f"-A {chain} {rule}\n" for rule in rules)
        + "COMMIT\n"
    )


def base_chain(name, *rules, hook="filter hook forward priority 0"):
    return f"chain {name} {{\ntype {hook}\n" + "".join(f"{rule}\n" for rule in rules) + "}\n"


def nft_table(name, *chains, family="inet"):
    return f"table {family} {name} {{\n{''.join(chains)}}}\n"


def port_forward(name, network):
    rule = f"tcp dport 22 dnat to {address(4, network, 100)}"
    return base_chain(name, rule, hook="nat hook prerouting priority dstnat")


def unusual_packets(with_fragments):
    """Of both families: first packets, a reset that fits no connection, and later fragments."""
    number = 0
    for version in (4, 6):
        ends = {"src": address(version, 0, 5), "dst": address(version, 1, 5)}
        echo, icmp = (ICMP, 1) if version == 4 else (ICMPv6EchoRequest, 58)
        for body in (TCP(dport=22), TCP(dport=80), TCP(dport=80, flags="R"), UDP(dport=53), echo()):
            number += 1
            setattr(body, "id" if isinstance(body, echo) else "sport", FIRST_PORT + number)
            yield frame(0, ends, body, number)
        for protocol in (6, 17, icmp) * with_fragments:
            number += 1
            if version == 4:
                yield frame(0, ends | {"proto": protocol, "frag": 100}, b"", number, size=30)
            else:
                yield frame(0, ends, IPv6ExtHdrFragment(nh=protocol, offset=100), number, size=30)


LETS_LAST_PASS = f"-p udp --dport {LAST_PORT} -j ACCEPT"
# By name: the rules for each program that loads some. They are imported as they stand, or as nft lists them.
CORNERS = {
    "policy dash": {"iptables-restore": saved_table("-p tcp -j DROP", policy="-")},
    "a user's chain with a built-in's name": {
        "iptables-restore": saved_table("-p tcp -j DROP", table="raw", policy="-")
        + saved_table("-p icmp -j DROP")
    },
    "matches that any transport header passes": {
        "iptables-restore": saved_table(
            LETS_LAST_PASS,
            "-p tcp -m tcp -j DROP",
            "-p udp --dport 0:65535 -j DROP",
            "-p icmp --icmp-type any -j DROP",
        ),
        "ip6tables-restore": "# Generated by ip6tables-save\n"
        + saved_table("-p udp -m udp -j DROP", "-p tcp -m multiport --dports 0:99,100:65535 -j DROP"),
    },
    "a file that was written by hand": {
        "iptables-restore": "*filter\n-F\n-N mine\n-P FORWARD DROP\n"
        "-A mine -j ACCEPT -p TCP -m multiport --dports 22,80\n"
        f"-A FORWARD -j mine\n-I FORWARD -p tcp --dport ssh -j DROP\n-I FORWARD 2 {LETS_LAST_PASS}\n"
        "-A FORWARD -p icmp --icmp-type ping -m tos --tos 0/0xfc -j ACCEPT\nCOMMIT\n"
    },
    "a port that is tested after a limit": {
        "iptables-restore": saved_table(
            LETS_LAST_PASS,
            "-p tcp -m limit --limit 1/hour --dport 80 --limit-burst 1 -j DROP",
            "-p tcp -m recent --set -j LOG --dport 9",
            "-p udp -m limit --limit 1/hour -j DROP --dport 9",
            "-p icmp -m recent --rcheck -j DROP",
        )
    },
    "the wrong header": {
        "ip6tables-restore": "# Generated by iptables-save\n"
        + saved_table("-p udp -j DROP", table="raw", chain="PREROUTING")
        + "# Generated by iptables-save\n"
        + saved_table("-s 2001:db8::/32 -p tcp -j DROP")
    },
    "not dnat": {
        "nft -f -": nft_table("n", port_forward("p", 2), family="ip")
        + nft_table("t", base_chain("f", "ct status ! dnat accept", "drop"))
    },
    "versions in a table for both": {
        "nft -f -": nft_table(
            "t", base_chain("f", "ip version 4 tcp dport 22 drop", "ip6 version 6 udp dport 53 drop")
        )
    },
    "maps of hosts and of ports": {
        "nft -f -": nft_table(
            "t",
            base_chain(
                "p",
                f"dnat to tcp dport map {{ 22 : {address(4, 2, 100)}, 80 : {address(4, 2, 101)} }}"
                " : tcp dport map { 22 : 2222, 81 : 8081 }",
                f"udp dport 53 dnat to {address(4, 2, 102)} : udp dport map {{ 53 : 5353, 54 : 5454 }}",
                hook="nat hook prerouting priority dstnat",
            ),
            base_chain("f", "ct state invalid drop"),
            family="ip",
        )
    },
    "not dnat, in iptables": {
        "iptables-restore": saved_table("-p udp -j ACCEPT", "-m conntrack ! --ctstate DNAT -j DROP")
    },
    "equal priorities": {
        "nft -f -": nft_table("a", port_forward("p", 1), family="ip")
        + nft_table("b", port_forward("p", 1), port_forward("q", 2), family="ip")
        + nft_table("t", base_chain("old", "tcp dport 80 drop"), base_chain("new", "tcp dport 80 reject"))
    },
}


@pytest.mark.parametrize("corner", CORNERS)
def test_corners_of_the_syntax_keep_their_meaning(network, sluice, corner):
    hosts, loaded = add_hosts(network, NAMES), CORNERS[corner]
    is_tracked = "nft -f -" in loaded or "conntrack" in "".join(loaded.values())
    sent = list(unusual_packets(with_fragments=not is_tracked))
    with linux_routing(network) as linux:
        for command, text in loaded.items():
            linux.run(command, stdin=text)
        saved = linux.run("nft -j list ruleset") if "nft -f -" in loaded else "".join(loaded.values())
        expected = exchange(hosts, sent, outcome_in)
    assert 0 < sum(fate == "forwarded" for fate, *_ in expected.values()) < len(sent)
    network.start(**routing_of(hosts), **yaml.safe_load(sluice("import", "-", input=saved).stdout))
    assert exchange(hosts, sent, outcome_in, len(expected)) == expected


EARLY, STATEFUL = "filter hook prerouting priority -450", base_chain("f", "ct state invalid drop")
LATE = "filter hook prerouting priority raw"
FRAGMENTS = "ip frag-off & 0x1fff != 0 drop"


@pytest.mark.parametrize(
    "status, message, changed, kept",
    [
        (
            2,
            "no wildcard here",
            base_chain("c", 'iifname "wa+" accept'),
            base_chain("c", 'iifname "wa*" accept'),
        ),
        (
            2,
            "no wildcard here",
            base_chain("c", r'oifname != "wa\*" drop'),
            base_chain("c", 'oifname "w+n" drop'),
        ),
        (
            2,
            "a test for later fragments",
            base_chain("c", FRAGMENTS, hook=EARLY) + STATEFUL,
            base_chain("c", FRAGMENTS, hook=LATE) + STATEFUL,
        ),
        (
            0,
            "now pass with their first",
            base_chain("c", "udp dport 53 accept", "drop", hook=EARLY) + STATEFUL,
            base_chain("c", "udp dport 53 accept", "drop", hook=EARLY),
        ),
        (
            0,
            "length of its first fragment",
            base_chain("c", "meta length > 1500 drop") + STATEFUL,
            base_chain("c", "meta length > 1500 drop"),
        ),
        (
            0,
            "same bytes of any protocol",
            base_chain("c", "th dport 53 drop"),
            base_chain("c", "meta l4proto { tcp, udp } th dport 53 drop"),
        ),
        (
            0,
            "has the same priority",
            base_chain("c", "drop") + "}\ntable inet u {\n" + base_chain("d", "reject"),
            base_chain("c", "drop") + base_chain("d", "reject"),
        ),
    ],
    ids=["plus", "star", "fragments", "ports of fragments", "length", "th", "order"],
)
def test_a_meaning_that_cannot_be_kept_is_refused_or_reported(
    network, sluice, status, message, changed, kept
):
    def remarks(chains, status):
        network.middle.run("nft -f -", stdin="flush ruleset\n" + nft_table("t", chains))
        return sluice("import", "-", input=network.middle.run("nft -j list ruleset"), status=status).stderr

    assert message in remarks(changed, status)
    assert message not in remarks(kept, 0)
