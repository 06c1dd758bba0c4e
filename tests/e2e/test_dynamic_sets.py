"""Dynamic sets, limits for each host, `over_connections` and `fails_rpf`."""

import json
import random
import socket
import struct
import time

import pytest
from beside_linux import MARK, ROUTER_MAC, add_hosts, address, exchange, linux_routing, routing_of
from harness import TWO_WORKERS, eventually
from kernel_tables import wait_for_route
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from virtual_router import router_config, udp_frame, write_capture

BANNED = {
    "sets": {"banned": {"dynamic": True}},
    "rules": [{"name": "ban", "src": "$banned", "action": "drop"}],
}


def listed(router, name="banned"):
    entries = json.loads(router.ask("set", "list", name, "--json").stdout)
    return {each["entry"]: each["expires_seconds"] for each in entries}


def change(router, *words):
    done = router.ask("set", *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_saved_list_restores_the_entries_with_their_times(network):
    sets = {"banned": {"dynamic": True, "timeout": "30d"}, "fixed": ["192.0.2.1"]}
    router = network.start(**router_config(sets=sets))
    change(router, "add", "banned", "192.0.2.6", "192.0.2.7", "198.51.100.0/24")
    change(router, "add", "banned", "2001:db8::1", "2001:db8:5::/48", "--timeout", "1h")
    change(router, "add", "banned", "203.0.113.9", "--timeout", "never")
    change(router, "add", "banned", "203.0.113.10", "--timeout", "1ms")
    month = pytest.approx(30 * 86400, abs=60)
    expected = dict.fromkeys(["192.0.2.6", "192.0.2.7", "198.51.100.0/24"], month) | {"203.0.113.9": None}
    expected |= dict.fromkeys(["2001:db8::1", "2001:db8:5::/48"], pytest.approx(3600, abs=60))
    assert listed(router) == expected

    saved = change(router, "list", "banned")
    for text in (saved.encode(), saved.replace("\n", "\r\n").encode("utf-16")):
        change(router, "flush", "banned")
        assert listed(router) == {}
        (router.folder / "saved.txt").write_bytes(text)
        change(router, "add", "banned", "--file", "saved.txt")
        assert listed(router) == expected

    assert change(router, "del", "banned", "192.0.2.7") == ""
    assert "was not in the set" in change(router, "del", "banned", "192.0.2.7")
    assert "still in the set" in change(router, "del", "banned", "198.51.100.5")
    assert json.loads(change(router, "list", "--json")) == [{"name": "banned", "entries": 5, "max": 65536}]

    (router.folder / "saved.txt").write_text("192.0.2.99\n192.0.2.300\n")
    for words, complaint in {
        "add banned --file saved.txt": "saved.txt:2",
        "add banned 192.0.2.99 192.0.2.1/24": "192.0.2.0/24",
        "add baned 192.0.2.99": "'banned'",
        "add fixed 192.0.2.99": "not dynamic",
        "add banned 192.0.2.99 --timeout 0": "never",
        "add banned": "needs entries",
        "flush": "name the set",
        "drop banned": "flush",
    }.items():
        done = router.ask("set", *words.split())
        assert done.returncode == 2 and complaint in done.stderr, done.stderr
    assert len(listed(router)) == 5


def test_a_prefix_with_host_bits_in_a_file_is_pointed_out(network):
    typo = network.folder / "typo.txt"
    typo.write_text("192.0.2.1\n198.51.100.7/8\n")
    router = network.start(**router_config(sets={"banned": {"dynamic": True, "file": str(typo)}}))
    for said in (router.log(), router.ask("set", "add", "banned", "--file", typo).stderr):
        assert "typo.txt:2:1: this prefix has host bits set" in said
    assert listed(router) == {"192.0.2.1": None, "198.0.0.0/8": None}


def test_a_rollback_keeps_the_bans_from_before_and_during_the_trial(network):
    def sets(most, *names):
        return router_config(sets={name: {"dynamic": True, "max": most} for name in names})

    router = network.start(**sets(10, "banned", "other"))
    change(router, "add", "banned", "192.0.2.1", "192.0.2.2")
    change(router, "add", "other", "192.0.2.9")
    router.write_config(sets(20, "banned"))
    assert router.ask("reload", "--confirm-within", "1h").returncode == 0
    change(router, "add", "banned", "192.0.2.3")
    change(router, "del", "banned", "192.0.2.1")
    assert router.ask("reload", "--confirm-within", "1ms").returncode == 0
    eventually(lambda: "goes back to its earlier config; the files" in router.log(), "the rollback")
    assert (set(listed(router)), set(listed(router, "other"))) == ({"192.0.2.2", "192.0.2.3"}, {"192.0.2.9"})


def test_a_full_set_refuses_and_a_reload_keeps_its_entries(network):
    def config(most):
        return router_config(sets={"banned": {"dynamic": True, "max": most}})

    router = network.start(**config(20_000))
    hosts = [f"198.18.{n // 250}.{n % 250}" for n in range(20_001)]
    (router.folder / "hosts.txt").write_text("\n".join(hosts))
    done = router.ask("set", "add", "banned", "--file", "hosts.txt")
    assert done.returncode == 1 and f"full, with 20000 entries, so {hosts[-1]} " in done.stderr

    router.write_config(config(100))
    assert "has 20000 entries" in router.ask("reload").stderr
    router.write_config(config(30_000))
    assert "sets.banned.max: 20000 -> 30000" in router.ask("reload").stdout
    change(router, "add", "banned", hosts[-1])
    assert listed(router) == dict.fromkeys(hosts)


@pytest.mark.root
@pytest.mark.parametrize("state", [[], [{"state": "established"}]])
def test_a_ban_holds_at_once_for_a_cached_flow(network, state):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    router = network.start(lcores=TWO_WORKERS, sets=BANNED["sets"], rules=BANNED["rules"] + state)
    for version in (4, 6):
        with lan.udp(version) as client, wan.udp(version) as server:
            for _ in range(3):
                client.sendto(b"before", server.getsockname())
                server.sendto(b"answer", server.recvfrom(100)[1])
                assert client.recv(100) == b"answer"
            change(router, "add", "banned", lan.address[version])
            client.sendto(b"banned", server.getsockname())
            eventually(lambda: router.status()["rules"]["ban"]["packets"] >= version // 2 - 1, "the drop")
            change(router, "del", "banned", lan.address[version])
            client.sendto(b"after", server.getsockname())
            assert server.recv(100) == b"after"


def test_explain_knows_the_running_sets_and_what_a_rule_would_add(network):
    guessers = {"name": "guessers", "over_limit": {"rate": "5/minute", "per": "src"}, "add_src_to": "banned"}
    rules = [{"name": "spoofed", "fails_rpf": "strict", "action": "drop"}, guessers | {"action": "continue"}]
    router = network.start(**router_config(sets=BANNED["sets"], rules=rules + BANNED["rules"]))

    def explain(source, *more):
        words = ["explain", "--json", "--proto", "udp", "--src", source, "--dst", "192.0.2.1", *more]
        answer = json.loads(router.ask(*words).stdout)
        return answer["rule"], [each["address"] for each in answer["adds"]]

    assert explain("198.18.0.5") == (None, [])
    assert explain("198.18.9.5") == ("spoofed", [])
    assert explain("198.18.0.5", "--over-limit") == ("ban", ["198.18.0.5"])
    assert listed(router) == {}
    change(router, "add", "banned", "198.18.0.0/29")
    assert explain("198.18.0.5") == ("ban", [])


def replay_fates(sluice, folder, timed_frames, **sections):
    capture = write_capture(folder / "in.pcap", [])
    records = (
        struct.pack("<4I", 1_700_000_000 + ms // 1000, ms % 1000 * 1000, len(frame), len(frame)) + frame
        for ms, frame in timed_frames
    )
    capture.write_bytes(capture.read_bytes() + b"".join(records))
    (folder / "router.yaml").write_text(json.dumps(router_config(**sections)))
    done = sluice("replay", capture, "-c", "router.yaml", "--json", "--verdicts", "verdicts.csv")
    rows = (folder / "verdicts.csv").read_text().splitlines()[1:]
    return "".join(row.split(",")[1][0] for row in rows), json.loads(done.stdout)


def test_replay_bans_from_the_next_packet_until_the_timeout(sluice, tmp_path):
    (tmp_path / "first.txt").write_text("10.0.0.3 expires 2s\n")
    sets = {"banned": {"dynamic": True, "timeout": "5s", "max": 2, "file": "first.txt"}}
    rules = BANNED["rules"] + [{"dport": 23, "add_src_to": "banned"}]
    frames = [(0, 1, 53), (0, 1, 23), (0, 1, 53), (0, 2, 23), (0, 2, 53), (1999, 3, 53), (2000, 3, 53)]
    frames += [(4999, 1, 53), (5000, 1, 53)]
    timed = [(ms, udp_frame(host, port)) for ms, host, port in frames]
    fates, summary = replay_fates(sluice, tmp_path, timed, sets=sets, rules=rules)
    assert fates == "ffdffdfdf"
    assert summary["sets"]["additions_refused"] == 1


def test_a_closed_or_expired_connection_stops_counting(sluice, tmp_path):
    def segment(port, flags):
        ip = IP(src="198.18.0.5", dst="192.0.2.1")
        return bytes(Ether() / ip / TCP(sport=port, dport=80, flags=flags, seq=int(flags == "R")))

    rules = [{"state": "new", "over_connections": {"count": 2, "per": "src"}, "action": "drop"}]
    timed = [(0, segment(1, "S")), (1, segment(2, "S")), (2, segment(3, "S")), (3, segment(2, "S"))]
    timed += [(4, segment(1, "R")), (5, segment(4, "S")), (6, segment(5, "S")), (200_000, segment(6, "S"))]
    assert replay_fates(sluice, tmp_path, timed, rules=rules)[0] == "ffdfffdf"


@pytest.mark.parametrize("lcores", [{}, TWO_WORKERS], ids=["one worker", "two workers"])
def test_each_of_fifty_hosts_gets_its_own_limit(network, lcores):
    hosts, per_second, burst = range(50), 250, 8000  # In packets of 1,000 bytes.
    # The hosts send unequal loads. Each has several flows, so that both workers charge its bucket.
    frames = [udp_frame(host, port, 1000) for host in hosts for port in range(1, 5 + host % 7)]
    # The bucket holds half a minute of tokens, so that a worker which waits for a CPU loses none.
    limit = {"rate": f"{8 * per_second}kbit/s", "burst": 1000 * burst, "per": "src"}
    rules = [{"over_limit": limit, "action": "drop"}]
    rules += [{"name": f"host{host}", "src": f"10.0.0.{host}"} for host in hosts]
    capture = write_capture(network.folder / "in.pcap", frames)
    router = network.start(**router_config(capture, endless=True, stays=False, rules=rules, lcores=lcores))

    def passed():
        counts = router.status()["rules"]
        return [counts[f"host{host}"]["packets"] for host in hosts]

    def reading():
        """Each host's count, between two times. The count includes all tokens earned by the first time."""
        before = time.monotonic()
        goals = [worker["packets"] + 10 * len(frames) for worker in router.status()["workers"]]
        eventually(
            lambda: all(each["packets"] > goal for each, goal in zip(router.status()["workers"], goals)),
            "every worker to see every flow",
        )
        return before, passed(), time.monotonic()

    eventually(lambda: router.status()["packets"]["dropped"] > burst * len(frames) // 2, "empty buckets")
    first_before, first, first_after = reading()
    time.sleep(1.5)
    last_before, last, last_after = reading()
    least, most = per_second * (last_before - first_after), per_second * (last_after - first_before)
    for early, late in zip(first, last):
        assert 0.9 * least <= late - early <= 1.1 * most


def twin_rules(draw):
    """Random rules for Sluice, and the same for nftables."""
    ours, theirs, declared = [], [], []
    for number in range(6):
        version, port, side = draw.choice([4, 6]), draw.randrange(1, 4), draw.choice(["src", "dst"])
        host = f"{'ip' if version == 4 else 'ip6'} {side[0]}addr"
        count, kind = draw.randrange(1, 5), f"type ipv{version}_addr; flags dynamic; size 1000"
        declared.append(f"set m{number} {{ {kind}; }}")
        per_day = f"rate over 1/day burst {count} packets"
        test, text = draw.choice(
            [
                ({side: f"$banned{version}"}, f"{host} @banned{version}"),
                ({"not": {side: f"$banned{version}"}}, f"{host} != @banned{version}"),
                (
                    {"over_limit": {"rate": "1/day", "burst": count, "per": side}},
                    f"add @m{number} {{ {host} limit {per_day} }}",
                ),
                (
                    {"over_connections": {"count": count, "per": side}},
                    f"add @m{number} {{ {host} ct count over {count} }}",
                ),
                ({"fails_rpf": "strict"}, "fib saddr . iif oif missing"),
                ({"fails_rpf": "loose"}, "fib saddr oif missing"),
            ]
        )
        # Linux goes on counting a dropped connection for a few milliseconds, so such a rule has its own port.
        is_counting = "over_connections" in test
        if is_counting:
            port = 10 + number
        adds = not is_counting and draw.random() < 0.5
        action = "drop" if is_counting else draw.choice(["drop", "continue"])
        family = {"dst" if side == "src" else "src": "0.0.0.0/0" if version == 4 else "::/0"}
        rule = {"name": f"r{number}", "dport": port, "action": action} | family | test
        ours.append(rule | ({f"add_{side}_to": f"banned{version}"} if adds else {}))
        addition = f"update @banned{version} {{ {host} }}" if adds else ""
        theirs.append(f"meta nfproto ipv{version} udp dport {port} {text} {addition} {action}")
    declared += [f"set banned{v} {{ type ipv{v}_addr; flags dynamic; size 1000; }}" for v in (4, 6)]
    chain = ["chain main {", "type filter hook forward priority 0", *theirs, "}"]
    return ours, "\n".join(["table inet compared {", *declared, *chain, "}", ""])


def twin_packets(draw, ports):
    """Host 0 sends them all, some with the addresses of another network or of none."""
    for number in range(150):
        version, host = draw.choice([4, 6]), draw.randrange(2, 5)
        unrouted = f"203.0.113.{host}" if version == 4 else f"2001:db8:ffff::{host}"
        src = draw.choice([address(version, 0, host)] * 4 + [address(version, 2, host), unrouted])
        ip = (IP if version == 4 else IPv6)(src=src, dst=address(version, 1, draw.randrange(2, 5)))
        udp = UDP(sport=2000 + number, dport=draw.choice(ports))
        yield 0, bytes(Ether(dst=ROUTER_MAC) / ip / udp / (MARK + number.to_bytes(2)))


def packets_seen(router):
    """Asks the control socket itself, which is far quicker than starting `sluice status`."""
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(f"/proc/{router.process.pid}/cwd/control.sock")
        control.sendall(b"status json\n")
        return json.loads(control.makefile().read().partition("\n")[2])["rules"]["seen"]["packets"]


@pytest.mark.root
@pytest.mark.parametrize("seed", range(6))
def test_each_packet_has_the_same_fate_as_under_nftables(network, seed):
    draw, hosts = random.Random(seed), add_hosts(network)
    rules, nft = twin_rules(draw)
    sent = list(twin_packets(draw, [rule["dport"] for rule in rules]))

    def outcome_in(frame, host):
        return (int.from_bytes(frame.partition(MARK)[2][:2]), host) if MARK in frame else (None, None)

    with linux_routing(network) as linux:
        for name in ("all", "lan"):
            linux.sysctl(f"ipv4/conf/{name}/rp_filter", 0)
        linux.run("nft -f -", stdin=nft)
        expected = exchange(hosts, sent, outcome_in)
    assert 0 < len(expected) < len(sent)

    everything = {"name": "seen", "dport": "1-20", "action": "continue"}
    sets = {f"banned{version}": {"dynamic": True} for version in (4, 6)}
    router = network.start(
        lcores={"slow_path": []}, sets=sets, rules=[everything, *rules], **routing_of(hosts)
    )

    def one_at_a_time():
        """In a burst, a rule sees all packets before the next rule does."""
        for count, packet in enumerate(sent, 1):
            yield packet
            eventually(lambda: packets_seen(router) == count, "the packet", pause=0)

    assert exchange(hosts, one_at_a_time(), outcome_in, len(expected)) == expected


@pytest.mark.root
@pytest.mark.parametrize("state", [[], [{"state": "established"}]])
def test_a_blackhole_route_from_linux_drops_a_cached_flow_by_its_source(network, state):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    rules = [{"name": "rpf", "proto": "udp", "fails_rpf": "loose", "action": "drop"}, *state]
    router = network.start(kernel={"netns": linux.path}, rules=rules)
    for drops, (version, length) in enumerate([(4, 32), (6, 128)], 1):
        source = f"{wan.address[version]}/{length}"
        with wan.udp(version) as client, lan.udp(version) as server:
            for _ in range(3):
                client.sendto(b"before", server.getsockname())
                assert server.recv(100) == b"before"
            linux.ip(f"route add blackhole {source}")
            wait_for_route(router, source)
            client.sendto(b"dropped", server.getsockname())
            eventually(lambda: router.status()["rules"]["rpf"]["packets"] == drops, "the drop")
            linux.ip(f"route delete blackhole {source}")
            wait_for_route(router, source, present=False)
            client.sendto(b"after", server.getsockname())
            assert server.recv(100) == b"after"
