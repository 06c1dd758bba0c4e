"""`sluice gen`."""

import subprocess

import pytest


def test_a_seed_decides_the_trace_and_the_rules(sluice, tmp_path):
    def files(seed, *naming):
        sluice(
            "gen",
            *naming,
            "t.pcap",
            "--packets",
            1000,
            "--seed",
            seed,
            "--rules",
            "t.rules",
            "--rule-count",
            77,
        )
        return (tmp_path / "t.pcap").read_bytes(), (tmp_path / "t.rules").read_text()

    trace, rules = files(1)
    assert len(rules.splitlines()) == 77
    assert files(1, "--out") == (trace, rules)
    assert not {trace, rules} & set(files(2, "-o"))


def test_tshark_finds_every_checksum_good(sluice, tmp_path):
    log = sluice("gen", "t.pcap", "--packets", 500, "--ipv6", 0.5, "--frame-size", 201).stderr
    assert "synthetic" in log
    checks = [f"-o{layer}.check_checksum:TRUE" for layer in ("ip", "tcp", "udp")]
    fields = ["-eframe.len", "-eeth.dst", *(f"-e{layer}.checksum.status" for layer in ("ip", "tcp", "udp"))]
    lines = subprocess.check_output(
        ["tshark", "-r", tmp_path / "t.pcap", "-Tfields", *checks, *fields], text=True
    )
    assert len(lines.splitlines()) == 500
    good = {f"201\t02:00:00:00:00:01\t{ip}\t{transport}" for ip in ("1", "") for transport in ("1\t", "\t1")}
    assert set(lines.splitlines()) == good


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        ([], 2, "name the file"),
        (["t.pcap", "--preset", "gmae"], 2, "'game'"),
        (["t.pcap", "--packets", "-1"], 2, "--packets"),
        (["t.pcap", "--rules", "./t.pcap"], 2, "same file"),
        (["/dev/full", "--packets", 1], 1, "No space left"),
    ],
)
def test_a_wrong_call_says_why(sluice, arguments, status, message):
    assert message in sluice("gen", *arguments, status=status).stderr
