"""Where `replay` lets packets enter, and what it says of two configs."""

import json
import os
import subprocess

import pytest
from conftest import PROGRAM
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapWriter, rdpcap, wrpcap
from test_firewall import verdicts_in

ETHER = Ether(dst="02:00:00:00:00:01", src="02:00:00:00:00:02")
INSIDE, FAR = "198.18.0.2", "192.0.2.9"
LINKS = """interfaces:
  - {name: lan, device: net_null0, addresses: 198.18.0.1/24}
  - {name: wan, device: net_null1, addresses: 198.18.1.1/24}
  - {name: wan2, device: net_null2, addresses: 198.18.2.1/24}
routes: {prefix: default, via: 198.18.1.2}
"""
ANTI_SPOOFING = "rules: [{name: spoofed, in: lan, not: {src: 198.18.0.0/24}, action: drop}]\n"


def write(path, packets):
    wrpcap(str(path), [ETHER / packet for packet in packets])


@pytest.fixture
def both_sides(sluice, tmp_path):
    """Replays a pcapng with a query on its interface 0, and the reply on 1. Returns the ways out."""
    write(tmp_path / "0.pcap", [IP(src=INSIDE, dst=FAR) / UDP()])
    write(tmp_path / "1.pcap", [IP(src=FAR, dst=INSIDE) / UDP()])
    subprocess.run("mergecap -a -I none -w both.pcapng 0.pcap 1.pcap".split(), cwd=tmp_path, check=True)
    (tmp_path / "c.yaml").write_text(LINKS + ANTI_SPOOFING)

    def run(*options, status=0):
        done = sluice("replay", "both.pcapng", "-c", "c.yaml", "--verdicts", "v.csv", *options, status=status)
        return done.stderr, status or [row["out"] for row in verdicts_in(tmp_path / "v.csv")]

    return run


@pytest.mark.parametrize("entry", ["auto", "0=lan,1=wan", "0=auto,1=wan2"])
def test_replies_enter_on_their_own_side(both_sides, entry):
    assert both_sides("--in", entry) == ("", ["wan", "lan"])


def test_several_interfaces_that_enter_at_one_get_a_notice(both_sides):
    notices, ways = both_sides()
    assert "--in auto or --in 0=NAME,1=NAME" in notices and ways == ["wan", ""]


def test_a_mapping_must_be_whole(both_sides):
    assert "add 1=NAME" in both_sides("--in", "0=lan", status=2)[0]
    assert "did you mean 'wan'" in both_sides("--in", "0=lan,1=wam", status=2)[0]


@pytest.fixture
def compare(sluice, tmp_path):
    """On a capture in which the flow to port N has N packets."""
    write(
        tmp_path / "in.pcap",
        [IP(src=INSIDE, dst=FAR) / UDP(sport=999, dport=n) for n in range(1, 7) for _ in range(n)],
    )

    def run(old, new, *options, status=0):
        (tmp_path / "old.yaml").write_text(LINKS + old)
        (tmp_path / "new.yaml").write_text(LINKS + new)
        return sluice(
            "replay", "in.pcap", "-c", "new.yaml", "--against", "old.yaml", *options, status=status
        ).stdout

    return run


def test_each_kind_of_change_is_listed_busiest_first(compare):
    new = """rules:
  - {name: stop, dport: [1, 5], action: drop}
  - {name: mark, dport: 2, dscp: ef}
  - {name: turn, dport: 3, via: 198.18.2.2}
nat: [{dport: 4, snat: masquerade}]
"""
    report = json.loads(compare("rules: [{name: all}]", new, "--json"))
    assert (report["packets"], report["changed_packets"], report["changed_flows"]) == (21, 15, 5)
    assert [
        (group["new"]["rule_at"], [flow["dport"] for flow in group["flows"]]) for group in report["changes"]
    ] == [("new.yaml:7", [5, 1]), (None, [4]), ("new.yaml:9", [3]), ("new.yaml:8", [2])]
    assert {(group["old"]["rule"], group["old"]["rule_at"]) for group in report["changes"]} == {
        ("all", "old.yaml:6")
    }
    now = {flow["dport"]: flow["new"] for group in report["changes"] for flow in group["flows"]}
    assert (now[1]["action"], now[2]["dscp"], now[3]["out"], now[4]["translated"]["src"]) == (
        "drop",
        46,
        "wan2",
        "198.18.1.1",
    )
    text = compare("rules: [{name: all}]", new, "--fail-on-change", status=1)
    assert "old: rule all (old.yaml:6)\n  new: rule stop (new.yaml:7)\n        5  udp" in text
    assert "5  udp 198.18.0.2:999 -> 192.0.2.9:5" in text


def test_the_json_of_many_flows_takes_no_more_memory_than_the_text(tmp_path):
    frame = bytes(ETHER / IP(src=INSIDE, dst=FAR) / UDP(chksum=0))
    with RawPcapWriter(str(tmp_path / "in.pcap"), linktype=1) as capture:
        for port in range(50_000):
            capture.write(frame[:34] + port.to_bytes(2) + frame[36:])
    (tmp_path / "old.yaml").write_text(LINKS)
    (tmp_path / "new.yaml").write_text(LINKS + "default_action: drop")

    def peak_kibibytes(*options):
        command = [PROGRAM, "replay", "in.pcap", "-c", "new.yaml", "--against", "old.yaml", *options]
        with open(tmp_path / "report", "w") as report:
            return os.wait4(subprocess.Popen(command, cwd=tmp_path, stdout=report).pid, 0)[2].ru_maxrss

    for_text = peak_kibibytes()
    assert peak_kibibytes("--json") < for_text + 30_000
    (group,) = json.loads((tmp_path / "report").read_text())["changes"]
    assert [flow["sport"] for flow in group["flows"]] == list(range(50_000))


def test_another_rule_with_the_same_effect_is_no_change(compare):
    old, new = "rules: [{name: a, dport: 1-2, action: drop}]", "rules: [{dport: 3-9}]\ndefault_action: drop"
    assert compare(old, new, "--fail-on-change") == "No change in 21 packets.\n"


def test_rules_can_see_the_destination_before_nat_and_clamp_the_mss(sluice, tmp_path):
    rules = """rules:
  - {tcp_flags: syn, has_dnat: true, tcp_mss: 1200, action: continue}
  - {name: before, dst_before_nat: 198.18.1.1, dport_before_nat: 81, dport: 80}
  - {name: wild, in: wan+}
nat: [{proto: tcp, dport: 81-82, dnat: "198.18.0.2:80"}]
"""
    (tmp_path / "c.yaml").write_text(LINKS + rules)
    ends = [("198.18.1.1", 81), ("198.18.1.1", 82), (INSIDE, 80)]
    write(
        tmp_path / "in.pcap",
        [
            IP(src=FAR, dst=dst) / TCP(sport=4000 + port, dport=port, options=[("MSS", 1460)])
            for dst, port in ends
        ],
    )
    sluice("replay", "in.pcap", "-c", "c.yaml", "--in", "wan2", "--verdicts", "v.csv", "--out", "out.pcap")
    assert [row["rule"] for row in verdicts_in(tmp_path / "v.csv")] == ["before", "wild", "wild"]
    assert [frame[TCP].options[0][1] for frame in rdpcap(str(tmp_path / "out.pcap"))] == [1200, 1200, 1460]
