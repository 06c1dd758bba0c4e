"""`sluice sim` and `sluice size`."""

import csv
import json
import os
import re
import subprocess
import time
from xml.etree import ElementTree

import pytest
from conftest import PROGRAM

ORACLES = {"pred", "belady", "perfect"}
FIELDS = ["policy", "store", "hash", "entries", "ways", "bytes", "hits", "misses", "false_hits"]


@pytest.fixture
def sim(sluice):
    """Simulates a trace of 20,000 packets, and returns the JSON."""
    sluice("gen", "t.pcap", "--packets", 20000, "--ipv6", 0.1)
    return lambda *arguments: json.loads(sluice("sim", "t.pcap", "--json", *arguments).stdout)


def test_a_sweep_has_every_combination_with_the_shape_asked_for(sim):
    policies, hashes = ["lru", "hpc", "belady"], ["crc32c", "rss", "xor", "md5", "sha1"]
    sweep = [
        "--policy",
        ",".join(policies),
        "--entries",
        "64,512",
        "--ways",
        "1,4",
        "--hash",
        ",".join(hashes),
    ]
    got = sim(*sweep)
    assert sorted(
        (row["policy"], row["entries"], row["ways"], row["hash"]) for row in got["results"]
    ) == sorted(
        (policy, entries, ways, name)
        for policy in policies
        for entries in (64, 512)
        for ways in (1, 4)
        for name in hashes
    )
    for row in got["results"]:
        assert row["hits"] + row["misses"] == got["trace"]["ip_packets"] == 20000
        assert row["cold_misses"] + row["capacity_misses"] + row["conflict_misses"] == row["misses"]
        assert row["false_hits"] == 0
    assert sim(*sweep, "--threads", 1) == got


def test_stores_fit_their_bytes_and_only_short_digests_hit_falsely(sim):
    stores = ["verified", "digest", "exact", "bloom", "bloom-double"]
    rows = sim("--policy", "lru", "--size", "4k", "--store", ",".join(stores), "--digest-bits", 6)["results"]
    assert [row["store"] for row in rows] == stores
    assert all(3800 < row["bytes"] <= 4096 for row in rows)
    assert [row["store"] for row in rows if row["false_hits"]] == ["digest"]


def test_entries_that_make_no_whole_sets_get_a_warning(sluice, sim):
    assert "100 became 96" in sluice("sim", "t.pcap", "--policy", "lru", "--entries", 100, "--ways", 8).stderr


def test_csv_has_what_json_has(sluice, sim):
    rows = list(csv.DictReader(sluice("sim", "t.pcap", "--csv", "--key", "dst").stdout.splitlines()))
    assert list(rows[0])[: len(FIELDS)] == FIELDS and "switched_share" in rows[0]
    assert rows == [{name: str(row[name]) for name in rows[0]} for row in sim("--key", "dst")["results"]]


def test_the_recommended_line_gives_the_router_the_best_cache(sluice, sim, tmp_path):
    best = min(
        (row for row in sim()["results"] if row["policy"] not in ORACLES), key=lambda row: row["misses"]
    )
    line = sluice("sim", "t.pcap", "--details").stdout.splitlines()[-1]
    assert line.startswith("cache: {")
    (tmp_path / "r.yaml").write_text(f"interfaces: [{{name: a, device: net_null0}}]\n{line}\n")
    cache = json.loads(sluice("replay", "t.pcap", "-c", "r.yaml", "--json").stdout)["cache"]
    assert all(cache[name] == best[name] for name in ("policy", "entries", "bytes"))


@pytest.mark.parametrize("policy", ["lru", "adaptive"])
def test_sim_and_replay_agree_within_a_point_on_a_real_trace(sluice, data, policy):
    trace = data / "traces/univ1.pcap.zst"
    (row,) = json.loads(sluice("sim", trace, "--policy", policy, "--size", "8KiB", "--json").stdout)[
        "results"
    ]
    cache = json.loads(sluice("replay", trace, "--policy", policy, "--workers", 1, "--json").stdout)["cache"]
    assert cache["entries"] == row["entries"]
    assert cache["hit_rate"] == pytest.approx(row["hit_rate"], abs=0.01)


def test_an_archives_erf_trace_is_read_whole(sluice, data):
    got = json.loads(sluice("sim", data / "traces/wand-atm.erf.gz", "--policy", "perfect", "--json").stdout)
    assert got["trace"]["packets"] == 31249
    assert got["results"][0]["misses"] == got["trace"]["flows"] > 1000


def test_the_report_stands_alone_and_opens_with_the_recommendation(sluice, sim, tmp_path):
    line = sim()["recommendation"]["config"]
    (tmp_path / "t.pcap").rename(tmp_path / "<b>&.pcap")
    sluice("sim", "<b>&.pcap", "--report", "r.html")
    page = (tmp_path / "r.html").read_text()
    assert page.index(line) < page.index("<svg")
    assert "&lt;b&gt;&amp;.pcap" in page and not re.search(r"<b>|<script|src=|href=|url\(", page)
    charts = [ElementTree.fromstring(chart) for chart in re.findall(r"<svg.*?</svg>", page, re.S)]
    assert len({chart.get("aria-label") for chart in charts}) == 9


@pytest.mark.parametrize("packets, ethertype", [(0, b""), (1, b"\x08\x00"), (1, b"\x08\x06")])
def test_a_trace_with_next_to_nothing_in_it_gives_plain_numbers(sluice, tmp_path, packets, ethertype):
    sluice("gen", "t.pcap", "--packets", packets)
    with open(tmp_path / "t.pcap", "r+b") as trace:
        trace.seek(24 + 16 + 12)
        trace.write(ethertype)
    for options in (["--json"], ["--csv"], ["--details", "--report", "r.html"]):
        text = sluice("sim", "t.pcap", "--key", "dst", "--timing", *options).stdout
        text += (tmp_path / "r.html").read_text() if "--report" in options else ""
        assert not re.search(r"\b(nan|inf|null)\b", text.replace('"recommendation":null', ""))


def test_progress_shows_on_a_terminal_only(sluice, tmp_path):
    sluice("gen", "t.pcap", "--packets", 10000)
    assert sluice("sim", "t.pcap").stderr == ""
    whole = (tmp_path / "t.pcap").read_bytes()
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [PROGRAM, "sim", "-"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=terminal
    ) as run:
        run.stdin.write(whole[:400000])  # More than a pipe holds, so the reading has begun.
        time.sleep(0.2)
        run.stdin.write(whole[400000:])
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert b"reading: 8192 packets" in shown.read(4096)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("--policy lur", "did you mean 'lru'"),
        ("--store blom", "did you mean 'bloom'"),
        ("--entries 0", "--entries"),
        ("--entries 4 --ways 8", "8 ways"),
        ("--size 1", "give a size"),
        ("--size 2k --entries 8", "excludes"),
        ("--key src", "dst"),
    ],
)
def test_a_wrong_design_is_refused_before_the_trace_is_read(sluice, arguments, message):
    assert message in sluice("sim", "missing.pcap", *arguments.split(), status=2).stderr


def test_size_reproduces_the_published_figures(sluice):
    def size(*arguments):
        return json.loads(sluice("size", "--json", *arguments).stdout)

    for ways, published in {4: [2112, 4096, 7936], 8: [2176, 4224, 8192]}.items():
        for entries, size_in_bytes in zip([512, 1024, 2048], published):
            for given in (["--entries", entries], ["--bytes", size_in_bytes]):
                store = size(*given, "--ways", ways, "--result-bits", 8)["stores"]["one-hash"]
                assert (store["entries"], store["bytes"]) == (entries, size_in_bytes)

    large = size("--bytes", "64KiB", "--ways", 4, "--error", 1e-9, "--result-bits", 4)
    assert [large[name] for name in ("digest_bits", "sets", "entries", "bloom_probes")] == [
        32,
        3640,
        14560,
        30,
    ]
    assert [large["stores"][name]["entries"] for name in ("exact-ipv4", "exact-ipv6")] == [4852, 1744]
    assert large["way_logic_bits"]["exact-ipv4"] == 3 * (104 + 4 + 1) / 2

    small = size("--bytes", 2560)["stores"]
    assert [small[f"{name}-alone"]["entries"] for name in ("digests", "ipv4-keys", "ipv6-keys")] == [
        640,
        196,
        69,
    ]
    assert "14560 entries in 3640 sets" in sluice("size", "64KiB").stdout
    assert "less than one set" in sluice("size", 8, status=2).stderr
