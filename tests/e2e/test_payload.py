"""Payload rules through `replay` and on live traffic, against tshark and a plain search."""

import csv
import json
import random
import re
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from harness import CPUS, TWO_WORKERS, eventually

EXAMPLE = Path(__file__).resolve().parents[2] / "config/payload.yaml"
ROUTER = {
    "interfaces": [{"name": "lan", "device": "net_null0", "addresses": ["198.18.0.1/24", "2001:db8::1/64"]}],
    "routes": [{"prefix": "0.0.0.0/0", "via": "198.18.0.2"}, {"prefix": "::/0", "via": "2001:db8::2"}],
}


def http_host(name):
    return {"proto": "tcp", "payload": rf"(?i)\nhost:[ \t]*{re.escape(name)}(:\d+)?[ \t]*\r?\n"}


def tls_name(name):
    return {"proto": "tcp", "payload": rf"(?is)^\x16\x03.*\x00\x00\x{len(name):02x}{re.escape(name)}"}


def dns_name(name):
    labels = "".join(rf"\x{len(label):02x}{re.escape(label)}" for label in name.split("."))
    return {"proto": "udp", "dport": 53, "payload": rf"(?is)^.{{12}}{labels}\x00"}


def replayed_rules(sluice, folder, capture, config, *options):
    """The name of the rule that each packet gets."""
    (folder / "router.yaml").write_text(json.dumps(ROUTER | config))
    sluice("replay", capture, "-c", "router.yaml", "--verdicts", "verdicts.csv", *options)
    with open(folder / "verdicts.csv", newline="") as verdicts:
        return [row["rule"] for row in csv.DictReader(verdicts)]


def flows_and_names(capture):
    """For each packet: its flow, and the rules for the names that tshark finds in it."""
    flow = "ip.src ipv6.src ip.dst ipv6.dst tcp.srcport tcp.dstport udp.srcport udp.dstport".split()
    names = ["http.host", "tls.handshake.extensions_server_name", "dns.qry.name"]
    fields = [word for field in ["frame.protocols", *flow, *names] for word in ("-e", field)]
    command = [
        "tshark",
        "-n",
        "-r",
        capture,
        "-o",
        "tcp.reassemble_out_of_order:TRUE",
        "-T",
        "fields",
        *fields,
    ]
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        protocols, *key, host, server, query = line.split("\t")
        rules = {}
        if host and ":tcp" in protocols:
            rules = {f"http {each}": http_host(each) for each in re.sub(r":\d+", "", host).split(",")}
        elif server and ":tcp" in protocols:
            rules = {f"tls {server}": tls_name(server)}
        elif query and key[-1] == "53" and ":icmp" not in protocols:
            rules = {f"dns {query.lower()}": dns_name(query.lower())}
        yield tuple(key), rules


@pytest.mark.parametrize(
    "name",
    [
        "zeek_wikipedia.pcap",
        "zeek_get.pcap",
        "zeek_chrome-1250-tls-x25519-kyber.pcap",
        "zeek_tls13-ech.pcap",
        "pcpp_four_ipv6_http_streams.pcap",
        "pcpp_DnsPackets.pcap",
        "pcpp_example.pcap",
    ],
)
def test_matched_flows_are_those_where_tshark_finds_the_name(sluice, data, tmp_path, name):
    capture = data / "captures" / name
    packets = list(flows_and_names(capture))
    found = {label: rule for _, rules in packets for label, rule in rules.items()}
    chosen = sorted(found)[::2]  # The other names must match nothing.
    assert chosen

    config = {"rules": [{"name": label} | found[label] for label in chosen]}
    given = replayed_rules(sluice, tmp_path, capture, config, "--workers", 2)
    expected = {(flow, label) for flow, rules in packets for label in rules if label in chosen}
    matched = {(flow, label) for (flow, _), label in zip(packets, given, strict=True) if label}
    assert matched <= expected
    # Of several names in one flow, the earliest rule's hides the later ones.
    assert dict(sorted(matched, reverse=True)) == dict(sorted(expected, reverse=True))


def tcp_record(port, sequence, flags, payload=b""):
    """A pcap record. `replay` takes the missing checksums for offloaded ones."""
    ip = struct.pack("!BxHxxxxBBxxII", 0x45, 40 + len(payload), 64, 6, 0x0A000001, 0x0A000002)
    tcp = struct.pack("!HHIxxxxBBHxxxx", port, 80, sequence % 2**32, 0x50, flags, 1000)
    frame = (bytes.fromhex("020000000001 0200000000aa 0800") + ip + tcp + payload).ljust(60, b"a")
    return struct.pack("<IIII", 0, 0, len(frame), len(frame)) + frame


def mangled_connection(chance, port, needles, depth):
    """Yields records that cut, repeat and reorder a stream, each with the rule from a plain search."""
    text = bytes(chance.choices(b"abc", k=chance.randrange(1, 2 * depth)))
    first = chance.choice([chance.randrange(2**32), -chance.randrange(depth)])
    cuts = sorted({0, len(text), *chance.choices(range(len(text)), k=len(text) // 12)})
    pieces = list(zip(cuts, cuts[1:]))
    pieces += [(begin, min(end + chance.randrange(9), len(text))) for begin, end in pieces[::3]]
    pieces.sort(key=lambda piece: piece[0] + chance.randrange(60))

    yield tcp_record(port, first - 1, 0x02), ""
    missing = set(range(len(text) + 1))
    for begin, end in pieces:
        missing -= set(range(begin, end))
        whole = text[: min(*missing, depth)].decode()
        rule = next((needle for needle in needles if needle in whole), "")
        yield tcp_record(port, first + begin, 0x10, text[begin:end]), rule


@pytest.mark.parametrize(
    "workers, cache, slow_path",
    [
        (1, {"policy": "none"}, []),
        (2, {"policy": "lru", "entries": 4}, CPUS[:1]),
        (3, {"policy": "sp", "entries": 64}, []),
        (4, {}, CPUS[:1]),
    ],
)
def test_mangled_streams_agree_with_a_plain_search(sluice, tmp_path, workers, cache, slow_path):
    chance, needles, depth = random.Random(workers), ["abcabca", "ccbbaa", "baaaa"], 200
    # Each port carries two connections, one after the other.
    ports = [
        [each for _ in range(2) for each in mangled_connection(chance, port, needles, depth)][::-1]
        for port in range(1000, 1100)
    ]
    turns = [port for port in ports for _ in port]
    chance.shuffle(turns)
    records, expected = zip(*(port.pop() for port in turns))
    (tmp_path / "in.pcap").write_bytes(
        struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)
    )

    rules = [{"name": needle, "payload": needle, "action": "drop"} for needle in needles]
    config = {"rules": rules, "cache": cache, "inspect": {"depth": depth}, "lcores": {"slow_path": slow_path}}
    assert set(expected) == {"", *needles}
    assert replayed_rules(sluice, tmp_path, "in.pcap", config, "--workers", workers) == list(expected)


@pytest.mark.parametrize(
    "proto, port, payload, rule",
    [
        ("tcp", 80, r"GET / HTTP/1.1\r\nHOST: Blocked.Example:80\r\n", "blocked-site"),
        ("tcp", 80, r"GET / HTTP/1.1\r\nHost: blocked.example.org\r\n", None),
        ("tcp", 443, r"\x16\x03\x01\n\x00\x00\x11video.example.com", "video"),
        ("udp", 53, r"\x03www\x03ads\x07example\x03net\x00\x00\x01", "ads"),
    ],
)
def test_example_config(sluice, proto, port, payload, rule):
    packet = ["--src", "198.18.0.5", "--dst", "192.0.2.1", "--proto", proto, "--dport", port]
    done = sluice("explain", "-c", EXAMPLE, *packet, "--payload", payload, "--json")
    assert json.loads(done.stdout)["rule"] == rule


@pytest.mark.root
def test_curl_to_a_blocked_host_fails_and_a_reload_swaps_the_two(network, tmp_path):
    client, server = network.add_host("lan"), network.add_host("wan")
    (tmp_path / "index.html").write_text("welcome")
    with server.entered():
        web = [sys.executable, "-m", "http.server", "-b", server.address[4], "80"]
        network.processes.append(subprocess.Popen(web, cwd=tmp_path, stderr=subprocess.DEVNULL))

    def blocking(host):
        return {"lcores": TWO_WORKERS, "rules": [{"name": "block", "action": "drop"} | http_host(host)]}

    def fetches(host, seconds):
        command = f"curl -s --noproxy * -m {seconds} -H Host:{host} http://{server.address[4]}/"
        return client.run(command, check=False) == "welcome"

    def expect(allowed, blocked):
        eventually(lambda: fetches(allowed, 5), f"{allowed} to answer")
        before = router.status()["drops"]["rule"]
        assert not fetches(blocked, 1)
        eventually(lambda: router.status()["drops"]["rule"] > before, "the drop to be counted")

    router = network.start(**blocking("one.example"))
    expect(allowed="two.example", blocked="one.example")
    with client.socket() as sender, server.socket() as listener:
        listener.bind((server.address[4], 0))
        listener.listen()
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver, client.entered():
            ping = ["ping", "-q", "-i", "0.005", server.address[4]]
            network.processes.append(subprocess.Popen(ping, stdout=subprocess.DEVNULL))
            sender.sendall(b"before ")
            router.write_config({"interfaces": network.interfaces} | blocking("two.example"))
            assert router.ask("reload").returncode == 0
            sender.sendall(b"after")
            sender.shutdown(1)
            receiver.settimeout(30)
            assert receiver.makefile("rb").read() == b"before after", "an open connection carries on"
    expect(allowed="one.example", blocked="two.example")
    network.processes[-1].kill()
