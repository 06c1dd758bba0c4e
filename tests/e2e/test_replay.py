"""`sluice replay`, checked against tshark, Scapy and published rule sets."""

import csv
import ipaddress
import json
import os
import shutil
import struct
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from conftest import PROGRAM
from scapy.layers.inet import IP, TCP, UDP, defragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether
from scapy.utils import rdpcap, wrpcap

CONFIG = """
interfaces:
  - {name: lan, device: "0000:03:00.0", addresses: [198.18.0.1/24]}
  - {name: wan, device: "linux:absent0", addresses: [198.18.1.1/24, "2001:db8:1::1/64"], mtu: 1280}
  - {name: guests, parent: lan, vlan: 20, addresses: [198.18.20.1/24]}
neighbors: [{address: 198.18.1.2, mac: "02:00:00:00:00:bb"}]
routes: [{prefix: 0.0.0.0/0, via: 198.18.1.2}, {prefix: 203.0.113.0/24, blackhole: true}]
lcores: {workers: [70, 71], slow_path: [72]}
"""
ETHER = Ether(src="02:00:00:00:00:aa", dst="02:00:00:00:00:99")


def verdicts(path):
    with open(path, newline="") as rows:
        return list(csv.DictReader(rows))


def replay(sluice, folder, packets, rules, *options):
    wrpcap(str(folder / "in.pcap"), packets)
    (folder / "router.yaml").write_text(f"{CONFIG}rules: {json.dumps(rules)}\n")
    done = sluice(
        "replay",
        "in.pcap",
        "-c",
        "router.yaml",
        "--out",
        "out.pcap",
        "--verdicts",
        "v.csv",
        "--json",
        *options,
    )
    assert json.loads(done.stdout)["mbufs_leaked"] == 0
    rows = [(row["action"], row["rule"], row["out"], row["reason"]) for row in verdicts(folder / "v.csv")]
    return rows, rdpcap(str(folder / "out.pcap"))


def ip(dst="192.0.2.9", src="198.18.0.2", **fields):
    return ETHER / IP(src=src, dst=dst, **fields)


def test_a_production_config_runs_dry_with_every_kind_of_verdict(sluice, tmp_path):
    rules = [
        {"name": 'no "telnet",\nplease', "proto": "tcp", "dport": 23, "action": "drop"},
        {"name": "=voice", "proto": "udp", "dport": 5060, "dscp": 46},
    ]
    expected = [
        (ip() / TCP(dport=23), ("drop", rules[0]["name"], "", "rule")),
        (ip(frag=9, proto=6) / bytes(TCP(dport=23)), ("forward", "", "wan", "")),
        (ip(tos=1) / UDP(dport=5060), ("forward", "'=voice", "wan", "")),
        (ip(src="127.0.0.1") / UDP(dport=5060), ("drop", "'=voice", "", "martian_source")),
        (ip("198.18.20.5") / UDP(), ("forward", "", "guests", "")),
        (ip("198.18.1.1") / UDP(), ("local", "", "", "")),
        (ETHER / ARP(hwsrc=ETHER.src, psrc="198.18.0.2", pdst="198.18.0.1"), ("local", "", "", "")),
        (ip("203.0.113.1") / UDP(), ("drop", "", "", "blackhole")),
        (ip(ttl=1) / UDP(), ("drop", "", "", "ttl_expired")),
        (ip(flags="DF") / UDP() / bytes(1400), ("drop", "", "", "too_big")),
        (ETHER / IPv6(src="2001:db8::2", dst="2001:db8:9::1") / UDP(), ("drop", "", "", "no_route")),
    ]
    for second, (packet, _) in enumerate(expected):
        packet.time = 1_700_000_000 + second
    rows, out = replay(sluice, tmp_path, [packet for packet, _ in expected], rules)
    assert rows == [verdict for _, verdict in expected]
    assert [int(packet.time) % 100 for packet in out] == [1, 2, 4]
    assert (out[1].dst, out[1][IP].ttl, out[1][IP].tos) == ("02:00:00:00:00:bb", 63, 46 * 4 + 1)
    assert out[2][Dot1Q].vlan == 20


def test_in_and_vlan_tags_choose_the_interface(sluice, tmp_path):
    packets = [
        ip() / UDP(),
        ETHER / Dot1Q(vlan=20) / ip()[IP] / UDP(),
        ETHER / Dot1Q(vlan=9) / ip()[IP] / UDP(),
    ]
    rules = [{"name": name, "in": name} for name in ("lan", "wan", "guests")]
    assert [row[1] for row in replay(sluice, tmp_path, packets, rules)[0]] == ["lan", "guests", "lan"]
    assert [row[1] for row in replay(sluice, tmp_path, packets, rules, "--in", "guests")[0]] == ["guests"] * 3
    assert (
        "did you mean 'wan'"
        in sluice("replay", "in.pcap", "-c", "router.yaml", "--in", "wam", status=2).stderr
    )


def test_long_packets_are_fragmented_but_offloaded_segments_are_not(sluice, tmp_path):
    payload = bytes(range(256)) * 40
    offloaded = ip(flags="DF", len=0, chksum=0) / TCP() / payload
    rows, out = replay(sluice, tmp_path, [ip() / UDP(sport=9, dport=9) / payload, offloaded], [])
    assert rows == [("forward", "", "wan", "")] * 2
    assert max(len(fragment[IP]) for fragment in out[:-1]) <= 1280
    assert bytes(defragment(out[:-1])[0][UDP].payload) == payload
    assert len(out[-1]) == len(offloaded)


def test_bytes_that_the_snap_length_cut_off_are_counted(sluice, tmp_path):
    (tmp_path / "router.yaml").write_text(CONFIG + "rules: [{dport: 23, action: drop}, {proto: udp}]\n")
    wrpcap(str(tmp_path / "whole.pcap"), [ip() / UDP(dport=port) / bytes(900) for port in (23, 53, 53)])
    subprocess.run("editcap -s 64 whole.pcap cut.pcap".split(), cwd=tmp_path, check=True)
    whole, cut = (
        json.loads(sluice("replay", name, "-c", "router.yaml", "--json").stdout)
        for name in ("whole.pcap", "cut.pcap")
    )
    assert (cut["ports"], cut["rules"]) == (whole["ports"], whole["rules"])
    assert (cut["ports"]["lan"]["rx"]["bytes"], cut["ports"]["wan"]["tx"]["bytes"]) == (3 * 942, 2 * 942)


def test_workers_and_policies_change_nothing_that_is_written(sluice, tmp_path):
    sluice("gen", "in.pcap", "--packets", 30000, "--rules", "acl.rules", "--ipv6", 0.2)
    (tmp_path / "router.yaml").write_text(CONFIG + "rules: [{file: acl.rules}]\ncache: {entries: 64}\n")
    written = set()
    for workers, policy in ((1, "none"), (2, "sp"), (4, "adaptive"), (20, "hpc")):
        sluice(
            "replay",
            "in.pcap",
            "-c",
            "router.yaml",
            "--workers",
            workers,
            "--policy",
            policy,
            "--out",
            "out.pcap",
            "--verdicts",
            "v.csv",
        )
        written.add(((tmp_path / "out.pcap").read_bytes(), (tmp_path / "v.csv").read_text()))
    assert len(written) == 1
    assert [int(row["packet"]) for row in verdicts(tmp_path / "v.csv")] == list(range(1, 30001))


@pytest.mark.parametrize("workers", [16, 64])  # With a TX queue each, and with too few of those.
def test_far_more_workers_than_cpus_finish_a_long_capture(sluice, workers):
    sluice("gen", "in.pcap", "--packets", 1_000_000)
    cpus = sorted(os.sched_getaffinity(0))[:2]
    done = sluice(
        "replay", "in.pcap", "--workers", workers, "--json", preexec_fn=lambda: os.sched_setaffinity(0, cpus)
    )
    assert json.loads(done.stdout)["packets"]["forwarded"] == 1_000_000


@pytest.mark.parametrize("option", [("--workers", "0"), ("--policy", "lur"), ("-c", "absent.yaml")])
def test_a_wrong_call_leaves_an_old_output_alone(sluice, tmp_path, option):
    sluice("gen", "in.pcap", "--packets", 10)
    (tmp_path / "out.pcap").write_text("precious")
    assert option[1] in sluice("replay", "in.pcap", "--out", "out.pcap", *option, status=2).stderr
    assert (tmp_path / "out.pcap").read_text() == "precious"


def test_classbench_headers_get_their_published_rule(sluice, tmp_path, data):
    text = subprocess.run(
        ["zstd", "-dc", data / "rules/acl1.headers.zst"], capture_output=True, check=True
    ).stdout
    headers = [fields for line in text.splitlines() if (fields := [*map(int, line.split())])[4] in (6, 17)]
    with open(tmp_path / "in.pcap", "wb") as capture:
        capture.write(struct.pack("<I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for src, dst, sport, dport, protocol, *_ in headers:
            capture.write(struct.pack("<4I", 0, 0, 40, 40))
            capture.write(
                struct.pack(
                    "!BxH4xBB2xIIHH8xBB6x", 0x45, 40, 64, protocol, src, dst, sport, dport, 0x50, 0x10
                )
            )
    (tmp_path / "router.yaml").write_text(f"{CONFIG}rules: [{{file: {data}/rules/acl1.rules}}]\n")
    sluice("replay", "in.pcap", "-c", "router.yaml", "--verdicts", "v.csv")
    assert len(headers) > 80_000
    assert [row["rule"] for row in verdicts(tmp_path / "v.csv")] == [
        f"acl1.rules:{header[6] + 1}" for header in headers
    ]


def ip_fields(capture, *names):
    """tshark's reading of each frame's outermost IP header. It skips the rest, which takes it long."""
    skipped = [word for layer in ("tcp", "udp", "icmp") for word in ("--disable-protocol", layer)]
    options = [
        "-o",
        "ip.check_checksum:TRUE",
        "-o",
        "ip.defragment:FALSE",
        "-T",
        "fields",
        "-E",
        "occurrence=f",
    ]
    command = ["tshark", "-n", "-r", capture, *skipped, *options, *(f"-e{name}" for name in names)]
    return [tuple(line.split("\t")) for line in subprocess.check_output(command, text=True).splitlines()]


def is_routable(src=None, dst=None, ttl=None):
    if not src or int(ttl) <= 1:
        return False
    src, dst = map(ipaddress.ip_address, (src, dst))
    never = [
        address.is_loopback or address.is_multicast or address.is_unspecified or int(address) == 2**32 - 1
        for address in (src, dst)
    ]
    return not (any(never) or src.packed[0] == 0 or dst.is_link_local)


def test_an_ordinary_user_replays_a_real_trace(data):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o777)
        shutil.copy(PROGRAM, folder)
        trace = shutil.copy(data / "traces/univ1.pcap.zst", folder)
        user = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}
        command = [
            folder / PROGRAM.name,
            "replay",
            trace,
            "--out",
            "out.pcap",
            "--verdicts",
            "v.csv",
            "--json",
        ]
        report = json.loads(subprocess.check_output(command, cwd=folder, **user))

        packets = report["packets"]
        assert packets["received"] == 450_000 == packets["forwarded"] + packets["local"] + packets["dropped"]
        assert packets["dropped"] == sum(report["drops"].values())
        assert 0.88 < report["cache"]["hit_rate"] < 0.94
        headers = ip_fields(trace, "ip.src", "ip.dst", "ip.ttl", "ipv6.src", "ipv6.dst", "ipv6.hlim")
        routable = {header: is_routable(*filter(None, header)) for header in set(headers)}
        assert [row["action"] == "forward" for row in verdicts(folder / "v.csv")] == [
            routable[header] for header in headers
        ]
        ipv6 = sum(routable[header] for header in headers if not header[0])
        assert Counter(ip_fields(folder / "out.pcap", "ip.checksum.status", "ipv6.version")) == {
            ("1", ""): packets["forwarded"] - ipv6,
            ("", "6"): ipv6,
        }
