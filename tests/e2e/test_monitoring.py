"""Prometheus, DPDK telemetry, the stats file and `top`, and clients that misbehave."""

import contextlib
import http.client
import json
import random
import re
import resource
import shlex
import shutil
import socket
import subprocess
import urllib.parse

import pytest
from conftest import PROGRAM, ROOT
from harness import TIMEOUT, eventually
from virtual_router import (
    AWKWARD_NAME,
    assert_forwarding,
    free_port,
    router_config,
    small_capture,
    start_and_drain,
)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def get(port, target):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)) as connection:
        connection.request("GET", target)
        return connection.getresponse().read().decode()


def dashboard_queries():
    dashboard = json.loads((ROOT / "config/grafana-dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    return [query.replace("$__rate_interval", "1m").replace("$instance", ".*") for query in queries]


@needs("prometheus")
def test_prometheus_scrapes_it_and_answers_every_query_of_the_dashboard(network, tmp_path):
    port = free_port()
    start_and_drain(
        network, stats={"listen": f"127.0.0.1:{port}"}, nat=[{"out": "wan", "snat": "masquerade"}]
    )
    lint = subprocess.run(
        ["promtool", "check", "metrics"], input=get(port, "/metrics"), capture_output=True, text=True
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")

    job = {
        "job_name": "sluice",
        "scrape_interval": "500ms",
        "static_configs": [{"targets": [f"127.0.0.1:{port}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    web = free_port()
    network.spawn(
        [
            "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            f"--web.listen-address=127.0.0.1:{web}",
        ]
    )

    def query(expression):
        with contextlib.suppress(ConnectionError, json.JSONDecodeError):  # While Prometheus starts.
            return json.loads(get(web, "/api/v1/query?query=" + urllib.parse.quote(expression)))["data"][
                "result"
            ]

    def by_label(label, metric):
        return {series["metric"][label]: float(series["value"][1]) for series in query(metric)}

    eventually(lambda: query("rate(sluice_packets_received_total[1m])"), "two scrapes", 4 * TIMEOUT)
    assert by_label("rule", "sluice_rule_packets_total") == {"telnet": 100, AWKWARD_NAME: 900}
    assert by_label("reason", "sluice_packets_dropped_total > 0") == {"rule": 100}
    assert by_label("policy", "sluice_cache_hit_ratio").keys() == {"sp", "lru", "hpc"}
    elsewhere = re.compile("sluice_(kernel|vlan|sflow)_")  # test_edge.py looks for these.
    assert [each for each in dashboard_queries() if not query(each) and not elsewhere.search(each)] == []


def test_a_large_rule_file_gets_a_bounded_number_of_series(network, tmp_path):
    lines = (
        f"@10.0.{host // 256}.{host % 256}/32 0.0.0.0/0 0 : 65535 0 : 65535 0x11/0xFF\n"
        for host in range(500)
    )
    (tmp_path / "many").write_text("".join(reversed(list(lines))))
    port = free_port()
    rules = [{"file": str(tmp_path / "many")}, {"name": "own", "proto": "tcp"}]
    router = start_and_drain(network, rules=rules, stats={"listen": f"127.0.0.1:{port}", "max_rules": 51})
    metrics = get(port, "/metrics").splitlines()
    counts = sorted(
        float(line.split()[-1]) for line in metrics if line.startswith("sluice_rule_packets_total")
    )
    assert counts == [0] + [20] * 50
    assert "sluice_rules_unreported 450" in metrics
    assert len(router.status()["rules"]) == 501


@needs("dpdk-telemetry.py")
def test_dpdk_telemetry_reads_it(network):
    start_and_drain(network)
    commands = [f"/sluice/{name}" for name in ("stats", "drops", "policies", "workers", "ports", "rules")]
    script = "\n".join([*commands, "/sluice/rules,2"])
    done = subprocess.run(
        ["dpdk-telemetry.py", "-f", "sluice"],
        input=script,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
        check=True,
    )
    stats, drops, policies, workers, ports, rules, beyond = (
        json.loads(line).popitem()[1] for line in done.stdout.splitlines()
    )
    assert (stats["received"], drops["rule"], workers["0"]["packets"], ports["1"]["rx_packets"]) == (
        1000,
        100,
        1000,
        0,
    )
    assert [policy["name"] for policy in policies.values()] == ["sp", "lru", "hpc"]
    assert rules["1"] == {"name": AWKWARD_NAME.replace("€", r"\xe2\x82\xac"), "packets": 900, "bytes": 54000}
    assert beyond == {}
    assert stats["inspect_flows"] == stats["host_invalid"] == 0


def test_stalled_and_babbling_clients_harm_nobody(network, tmp_path, monkeypatch):
    port = free_port()
    router = network.start(
        **router_config(small_capture(tmp_path), endless=True, stats={"listen": f"127.0.0.1:{port}"})
    )
    monkeypatch.chdir(router.folder)
    noise = random.Random(4)
    with contextlib.ExitStack() as clients:
        for family, address in [(socket.AF_UNIX, "control.sock"), (socket.AF_INET, ("127.0.0.1", port))]:
            for message in [
                b"",
                b"sta",
                b"GET /metr",
                b"status json\n",
                noise.randbytes(30_000),
                bytes(30_000),
            ] * 25:
                client = clients.enter_context(socket.socket(family))
                client.connect(address)
                client.sendall(message)
        assert "sluice_packets_received_total" in get(port, "/metrics")
        assert router.ask("reload").returncode == 0
        assert_forwarding(router)
        assert router.stop()["generation"] == 2


def test_a_full_disk_leaves_no_half_line_and_is_outlived(network, tmp_path):
    stats = tmp_path / "stats.jsonl"
    router = network.start(
        **router_config(small_capture(tmp_path), endless=True, stats={"file": str(stats), "interval": "50ms"})
    )
    eventually(lambda: stats.stat().st_size > 5000, "some lines")
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(router.process.pid, resource.RLIMIT_FSIZE, (stats.stat().st_size + 5000, unlimited))
    eventually(lambda: "lines are skipped" in router.log(), "the file to be full")
    assert_forwarding(router)

    resource.prlimit(router.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    eventually(lambda: "writing again" in router.log(), "the file to be written again")
    summary = router.stop()
    lines = [json.loads(line) for line in stats.read_text().splitlines()]
    assert lines[-1]["packets"] == summary["packets"] and AWKWARD_NAME in lines[0]["rules"]
    assert router.log().count("lines are skipped") == 1


def test_top_and_status_print_plain_text_to_a_pipe(network):
    router = start_and_drain(network)
    for command in ("top", "status"):
        text = router.ask(command).stdout
        assert AWKWARD_NAME.replace("\n", "\\n") in text and "in force" in text and "\x1b" not in text


@needs("tmux")
def test_top_fits_a_terminal_of_any_size_scrolls_and_shows_the_talkers(network, runtime_folder, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    router = start_and_drain(network)
    server = ["tmux", "-f", "/dev/null", "-S", runtime_folder / "tmux"]
    network.spawn([*server, "-D"])
    eventually((runtime_folder / "tmux").exists, "tmux")

    def tmux(*words):
        return subprocess.run([*server, *map(str, words)], capture_output=True, text=True, check=True).stdout

    def screen():
        return tmux("capture-pane", "-p")

    def shows(height, last_words):
        rows = screen().splitlines()
        whole = len(rows) == height and rows[0].startswith("Sluice") and rows[-1].startswith(" q quits")
        return whole and any(row.endswith(last_words) for row in rows)

    # Debian 13's pytest loads readline, which exports a size that ncurses would prefer to the terminal's.
    top = "env -u LINES -u COLUMNS "
    top += shlex.join([str(PROGRAM), "top", "--socket", str(router.folder / "control.sock")])
    tmux("new-session", "-d", "-x", 80, "-y", 24, f"{top}; echo ended with $?; cat")
    for width, height, last_words in [(80, 24, "bye €"), (40, 14, "900  say"), (132, 50, "bye €")]:
        tmux("resize-window", "-x", width, "-y", height)
        eventually(lambda: shows(height, last_words), f"top to fit {width}x{height}")
    tmux("resize-window", "-x", 80, "-y", 10)
    eventually(lambda: shows(10, "bye €"), "top to fit 10 rows")
    assert "in force" not in screen()
    tmux("send-keys", "NPage")
    eventually(lambda: "in force" in screen() and "Sluice" not in screen(), "top to scroll")
    tmux("resize-window", "-x", 80, "-y", 50)
    tmux("send-keys", "t")
    eventually(lambda: "DESTINATION" in screen(), "the talkers")
    router.stop()
    eventually(lambda: shows(50, "waiting for the router"), "top to miss the router")
    tmux("send-keys", "q")
    eventually(lambda: "ended with 0" in screen(), "top to quit")
