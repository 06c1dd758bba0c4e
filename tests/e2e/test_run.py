"""How `sluice run` starts, is found by its clients, and stops."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import PROGRAM
from harness import TIMEOUT, assert_balanced, eventually
from virtual_router import AWKWARD_NAME, router_config, small_capture, start_and_drain


def write_config(folder, config):
    (folder / "router.yaml").write_text(json.dumps(config))
    return folder / "router.yaml"


def spawn_run(network, config):
    """Unlike network.start(), this names no control socket and does not wait."""
    command = [PROGRAM, "run", "-c", write_config(network.folder, config), "--json", "--duration", 900]
    return network.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def log_until_forwarding(process):
    log = ""
    while "forwarding" not in log:
        assert (line := process.stderr.readline()), log
        log += line
    return log


def test_stops_when_its_capture_ends_and_prints_only_the_summary(sluice, tmp_path):
    config = router_config(small_capture(tmp_path), stays=False, stats={"file": "stats.jsonl"})
    summary = json.loads(sluice("run", "-c", write_config(tmp_path, config), "--json").stdout)
    assert_balanced(summary)
    assert summary["packets"] == {"received": 1000, "forwarded": 900, "local": 0, "dropped": 100}
    assert summary["drops"]["rule"] == 100 and summary["drops"]["no_route"] == 0
    assert summary["rules"] == {
        "telnet": {"packets": 100, "bytes": 6000},
        AWKWARD_NAME: {"packets": 900, "bytes": 54000},
    }
    assert list(summary["policies"]) == ["sp", "lru", "hpc"]
    assert summary["cache"]["hit_rate"] == summary["cache"]["hits"] / 1000
    last_line = json.loads((tmp_path / "stats.jsonl").read_text().splitlines()[-1])
    assert (last_line["packets"], last_line["rules"]) == (summary["packets"], summary["rules"])


def test_stops_after_its_duration_and_warns_of_false_hits(sluice, tmp_path):
    config = write_config(tmp_path, router_config(cache={"verify": False}))
    done = sluice("run", "-c", config, "--duration", 0.2, "--", "--no-telemetry")
    assert done.stdout.startswith("Received 0 packets in ") and "digest-only" in done.stdout
    assert float(done.stdout.split()[4]) >= 0.2
    assert "false-hit rate" in done.stderr


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_in_order(network, how):
    router = start_and_drain(network)
    assert router.stop(how)["packets"]["received"] == 1000
    assert not (router.folder / "control.sock").exists()


def test_a_signal_ends_a_start_that_hangs(network, tmp_path):
    os.mkfifo(tmp_path / "rules")
    process = spawn_run(network, router_config(rules=[{"file": "rules"}]))
    with open(tmp_path / "rules", "w") as rules:
        process.send_signal(signal.SIGINT)
        with pytest.raises(BrokenPipeError):
            eventually(lambda: os.write(rules.fileno(), b"# more to come\n") == 0, "the router to end")
    assert process.wait(TIMEOUT) == -signal.SIGINT


def test_a_reload_that_hangs_delays_no_summary_and_yields_to_a_second_signal(network, tmp_path):
    os.mkfifo(tmp_path / "rules")
    router = network.start(**router_config())
    router.write_config(router_config(rules=[{"file": str(tmp_path / "rules")}]))
    router.process.send_signal(signal.SIGHUP)
    with open(tmp_path / "rules", "wb", buffering=0) as rules:
        assert router.status()["generation"] == 1
        router.process.terminate()
        eventually(lambda: rules.write(b"#\n") and (router.folder / "summary").read_text(), "the summary")
        with pytest.raises(BrokenPipeError):
            eventually(lambda: router.process.terminate() or not rules.write(b"#\n"), "the router to end")
    assert router.process.wait(TIMEOUT) == -signal.SIGTERM
    assert_balanced(json.loads((router.folder / "summary").read_text()))


def test_clients_find_the_first_router_and_a_second_still_starts(sluice, network, runtime_folder):
    assert "no router is listening" in sluice("status", status=1).stderr
    first = spawn_run(network, router_config(cache={"policy": "lru"}))
    log_until_forwarding(first)
    second = spawn_run(network, router_config(cache={"policy": "hpc"}))
    assert f"--socket {runtime_folder}/sluice-2.sock" in log_until_forwarding(second)

    assert "Cache: lru" in sluice("status").stdout
    assert "Cache: hpc" in sluice("status", "--socket", runtime_folder / "sluice-2.sock").stdout
    assert (
        sluice("neighbors").stdout.splitlines()[1].split()
        == "198.18.1.2 02:00:00:00:00:bb static - wan".split()
    )
    assert stat.S_IMODE((runtime_folder / "sluice.sock").stat().st_mode) == 0o600

    first.kill()
    first.wait()
    assert "--socket" not in log_until_forwarding(spawn_run(network, router_config(cache={"policy": "sp"})))
    assert "Cache: sp" in sluice("status").stdout


@pytest.mark.root
def test_another_user_is_refused_even_if_the_sockets_mode_lets_them_in(network):
    path = network.start(**router_config()).folder / "control.sock"
    path.chmod(0o666)
    handle = os.open(path, os.O_PATH)
    with socket.socket(socket.AF_UNIX) as client:
        os.seteuid(65534)
        try:
            client.connect(f"/proc/self/fd/{handle}")
        finally:
            os.seteuid(0)
            os.close(handle)
        client.sendall(b"reload\n")
        assert b"own user and root" in client.makefile("rb").read()


@pytest.mark.root
def test_root_takes_no_other_users_socket_in_tmp_for_its_own():
    script = """if True:
        import os, socket, subprocess, sys
        program = os.open(sys.argv[1], os.O_RDONLY)
        for folder in ("/tmp", "/run"):
            subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], check=True)
        os.seteuid(65534)
        os.mkdir("/tmp/sluice-0")
        server = socket.create_server("/tmp/sluice-0/sluice.sock", family=socket.AF_UNIX)
        os.seteuid(0)
        subprocess.run([f"/proc/self/fd/{program}", "status"], pass_fds=[program], env={})"""
    command = ["unshare", "--mount", sys.executable, "-c", script, PROGRAM]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert "/tmp/sluice-0/sluice.sock is another user's" in done.stderr


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"stats": {"file": "router.yaml"}}, "router.yaml"),
        ({"stats": {"file": "missing/stats.jsonl"}}, "give stats.file another path"),
        ({"control": {"socket": "notes.txt"}}, "in the way"),
    ],
)
def test_an_output_that_would_do_harm_is_refused(sluice, tmp_path, sections, message):
    (tmp_path / "notes.txt").write_text("precious")
    config = write_config(tmp_path, router_config(**sections))
    assert message in sluice("run", "-c", config, "--duration", 0, status=2).stderr
    assert (tmp_path / "notes.txt").read_text() == "precious"
    assert json.loads(config.read_text()) == router_config(**sections)


def test_no_other_thread_runs_on_a_workers_cpu(network):
    cpus = os.sched_getaffinity(0)
    router = network.start(**router_config(lcores={"workers": [max(cpus)]}))
    threads = Path(f"/proc/{router.process.pid}/task").iterdir()
    placed = {
        (thread / "comm").read_text().strip(): os.sched_getaffinity(int(thread.name)) for thread in threads
    }
    assert placed["worker-0"] == {max(cpus)}
    assert placed["stats"] == placed["control"] == placed["reload"] == (cpus - {max(cpus)} or cpus)
