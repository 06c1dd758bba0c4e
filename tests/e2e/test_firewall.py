"""Sets, limits, rejection, logging and tcp_mss, as a user meets them."""

import csv
import json
import re
import socket
import struct
import subprocess
from ipaddress import ip_network

import pytest
from conftest import PROGRAM, ROOT
from harness import TWO_WORKERS, eventually
from virtual_router import (
    AWKWARD_NAME,
    assert_forwarding,
    router_config,
    small_capture,
    udp_frame,
    unpacked,
    write_capture,
)


def write_config(folder, **sections):
    (folder / "c.yaml").write_text(json.dumps(router_config(**sections)))
    return "c.yaml"


def verdicts_in(path):
    with open(path, newline="") as table:
        return list(csv.DictReader(table))


def frame_from(version, source):
    if version == 4:
        return udp_frame(0)[:26] + source.to_bytes(4) + udp_frame(0)[30:]
    ip = struct.pack("!IHBB", 6 << 28, 8, 17, 64) + source.to_bytes(16) + (0x20010DB8 << 96 | 9).to_bytes(16)
    return udp_frame(0)[:12] + b"\x86\xdd" + ip + struct.pack("!4H", 1, 2, 8, 0)


@pytest.mark.parametrize(
    "name",
    [
        "cn.zone",
        "firehol_level1.netset",
        "firehol_level4.netset.zst",
        "fullbogons-ipv6.txt.zst",
        "ipsum.txt.zst",
        "spamhaus-drop.txt",
    ],
)
def test_a_published_list_agrees_with_a_naive_search_at_each_edge(sluice, data, tmp_path, name):
    path = data / "lists" / name
    lines = (unpacked(path, tmp_path) if path.suffix == ".zst" else path).read_text().splitlines()
    networks = [ip_network(line.split()[0], strict=False) for line in lines if line and line[0] not in "#;"]
    (version,) = {network.version for network in networks}
    bits, by_host_bits, edges = networks[0].max_prefixlen, {}, set()
    for network in networks:
        first, host_bits = int(network.network_address), bits - network.prefixlen
        by_host_bits.setdefault(host_bits, set()).add(first >> host_bits)
        edges |= {
            edge % (1 << bits)
            for edge in (first - 1, first, first + (1 << host_bits) - 1, first + (1 << host_bits))
        }
    write_capture(tmp_path / "edges.pcap", (frame_from(version, edge) for edge in edges))
    config = write_config(
        tmp_path, sets={"list": {"file": str(path)}}, rules=[{"name": "listed", "src": "$list"}]
    )
    sluice("replay", "edges.pcap", "-c", config, "--verdicts", "v.csv")
    expected = [any(edge >> shift in firsts for shift, firsts in by_host_bits.items()) for edge in edges]
    assert [row["rule"] == "listed" for row in verdicts_in(tmp_path / "v.csv")] == expected


def test_long_lists_add_and_do_not_multiply(sluice, tmp_path):
    hosts = [[f"10.{net}.{n // 100}.{n % 100 * 2}" for n in range(2000)] for net in (1, 2)]
    config = write_config(
        tmp_path, rules=[{"name": "wide", "src": hosts[0], "dst": hosts[1], "dport": list(range(1, 4000, 2))}]
    )
    sluice("check", "-c", config)
    for dst, rule in ((hosts[1][-1], "wide"), ("10.2.0.1", None)):
        answer = sluice(
            "explain",
            "-c",
            config,
            "--src",
            hosts[0][7],
            "--dst",
            dst,
            "--proto",
            "udp",
            "--dport",
            3,
            "--json",
        )
        assert json.loads(answer.stdout)["rule"] == rule


def test_a_reload_takes_a_new_list_and_refuses_a_failed_download(network, tmp_path):
    listed = tmp_path / "listed.txt"
    listed.write_text("192.0.2.1\n")
    sections = {
        "sets": {"bad": {"file": str(listed)}, "same": [80]},
        "rules": [{"name": "listed", "src": "$bad", "action": "drop"}],
    }
    router = network.start(**router_config(small_capture(tmp_path), endless=True, **sections))
    assert_forwarding(router)
    listed.write_text("10.0.0.0/8\n192.0.2.1\n")
    changes = router.ask("reload").stdout
    assert "sets.bad: changed (1 before, 2 now)" in changes and "same" not in changes
    for failed in ("", "<html>"):
        listed.write_text(failed)
        assert router.ask("reload").returncode == 2
    before = router.status()["packets"]
    eventually(lambda: router.status()["packets"]["dropped"] > before["dropped"] + 5000, "more drops")
    assert router.status()["packets"]["forwarded"] - before["forwarded"] <= 64


@pytest.mark.parametrize(
    "limit, passed",
    [({"rate": "100/s", "burst": 20}, 20 + 999), ({"rate": "400kbit/s", "burst": 1000}, 2 + 999)],
)
def test_replay_limits_by_the_clock_of_the_capture(sluice, tmp_path, limit, passed):
    """1,000 packets a second of 500 bytes, for just under ten seconds."""
    frames = [udp_frame(flow, length=500) for flow in range(50)]
    records = (
        struct.pack("<4I", 50 + n // 1000, n % 1000 * 1000, 514, 514) + frames[n % 50] for n in range(10_000)
    )
    capture = write_capture(tmp_path / "in.pcap", [])
    capture.write_bytes(capture.read_bytes() + b"".join(records))
    config = write_config(tmp_path, rules=[{"over_limit": limit, "action": "drop"}], lcores=TWO_WORKERS)
    assert (
        json.loads(sluice("replay", capture, "-c", config, "--json").stdout)["packets"]["forwarded"] == passed
    )


def test_explain_shows_the_way_through_the_chains(sluice):
    packet = [
        "explain",
        "-c",
        ROOT / "config/firewall.yaml",
        "--src",
        "198.18.0.5",
        "--dst",
        "198.18.2.9",
        "--json",
        "--proto",
    ]

    def explain(*words):
        answer = json.loads(sluice(*packet, *words).stdout)
        return [step["rule"] for step in answer["way"]], answer["rule"], answer["reason"], answer["dscp"]

    assert explain("tcp", "--dport", "ssh") == (["servers"], "no-other-connections", "rejected", None)
    assert explain("tcp", "--dport", "ssh", "--tcp-flags", "syn,ack") == (["servers"], None, None, None)
    assert explain("udp", "--dport", "5060") == (["calls", "servers"], None, None, 46)
    assert explain("icmp", "--over-limit") == ([], "ping-flood", "rule", None)
    assert explain("icmp", "--over-limit", "--icmp-type", "echo-reply") == (["servers"], None, None, None)


def test_log_lines_and_those_left_out_add_up(sluice, tmp_path):
    config = write_config(
        tmp_path,
        rules=[
            {"name": AWKWARD_NAME, "dport": 53, "log": True},
            {"action": "continue", "log": True, "name": "rest"},
        ],
    )
    done = sluice("replay", small_capture(tmp_path), "-c", config, "--json")
    lines = done.stderr.splitlines()
    assert (
        "info: rule 'rest': continue in=lan proto=udp src=10.0.0.0 dst=11.0.0.1 "
        "sport=4000 dport=23 length=46 ttl=64 dscp=0" in lines
    )
    assert all(line.startswith("info: ") for line in lines)
    assert sum(": forward in=lan out=wan " in line for line in lines) == 100
    assert sum(map(int, re.findall(r"left out (\d+) lines", done.stderr))) == 800
    assert json.loads(done.stdout)["log"] == {"lines": 200, "omitted": 800}


def test_a_flood_on_a_log_rule_holds_nothing_up_though_nobody_reads_the_log(network, sluice, tmp_path):
    rules = [{"name": "x" * 100 + str(flow), "src": f"10.0.0.{flow}", "log": True} for flow in range(50)]
    config = write_config(
        tmp_path, capture=small_capture(tmp_path), endless=True, rules=rules, control={"socket": "s"}
    )
    router = network.spawn(
        [PROGRAM, "run", "-c", config, "--duration", 900], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    eventually((tmp_path / "s").exists, "the router to start")

    def status():
        return json.loads(sluice("status", "--json", "--socket", "s").stdout)

    eventually(lambda: status()["log"]["lines"] > 1100, "more lines than a pipe holds")
    for _ in range(5):
        sluice("reload", "--socket", "s", timeout=30)
    before = status()["packets"]["forwarded"]
    eventually(lambda: status()["packets"]["forwarded"] > before, "more packets")
    router.terminate()
    assert b"left out" in router.communicate(timeout=60)[1]


@pytest.mark.root
@pytest.mark.parametrize("reject_with", ["tcp-reset", "admin-prohibited"])
def test_a_rejected_curl_fails_and_does_not_time_out(network, reject_with):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    network.start(rules=[{"proto": "tcp", "dport": "http", "action": "reject", "reject_with": reject_with}])
    for host in (wan.address[4], f"[{wan.address[6]}]"):
        assert "curl: (7)" in lan.run(f"curl --noproxy * -sS --max-time 30 http://{host}/", check=False)
    assert wan.counter("TcpInSegs") == 0


@pytest.mark.root
@pytest.mark.parametrize("tcp_mss, expected", [(1000, {4: 1000, 6: 1000}), ("auto", {4: 1360, 6: 1340})])
def test_tcp_mss_is_lowered_in_both_directions(network, tcp_mss, expected):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    network.interfaces[1] |= {"mtu": 1400, "tcp_mss": tcp_mss}
    network.start()
    lan.sysctl("ipv4/tcp_timestamps", 0)
    for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
        with wan.socket(family) as server, lan.socket(family) as client:
            server.bind((wan.address[version], 0))
            server.listen()
            client.connect(server.getsockname())
            with server.accept()[0] as accepted:
                sizes = [end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for end in (client, accepted)]
        assert sizes == [expected[version]] * 2


@pytest.mark.root
@pytest.mark.parametrize(
    "lcores", [{}, TWO_WORKERS | {"spread": "always"}], ids=["one worker", "two workers"]
)
def test_iperf3_gets_no_more_than_the_limit(network, lcores):
    """How near it comes depends on the machine, so only the replay above checks that."""
    lan, wan = network.add_host("lan"), network.add_host("wan")
    router = network.start(
        rules=[{"name": "cap", "proto": "udp", "in": "lan", "over_limit": "50Mbit/s", "action": "drop"}],
        lcores=lcores,
    )
    with wan.entered():
        network.processes.append(subprocess.Popen(["iperf3", "-s", "-1"], stdout=subprocess.DEVNULL))
    eventually(lambda: ":5201" in wan.run("ss -ltn"), "iperf3 to listen")
    report = json.loads(lan.run(f"iperf3 -J -u -b 40M -P 4 -t 2 -c {wan.address[4]}"))["end"]["sum_received"]
    print(report)
    assert 0 < report["bits_per_second"] < 55e6
    assert router.stop()["rules"]["cap"]["packets"] > 0
