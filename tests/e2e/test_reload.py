"""Changing a running router: by command, by signal and by saving a file."""

import json
import random
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from conftest import PROGRAM
from harness import eventually
from virtual_router import assert_forwarding, router_config, small_capture, start_and_drain


def rule_lines(count):
    return "".join(f"@10.0.0.{host}/32 0.0.0.0/0 0 : 65535 0 : 65535 0x11/0xFF\n" for host in range(count))


def slow_rule_file(folder, count):
    """Rules that overlap so much that their classifier is slow to build, and large."""
    chance = random.Random(1)

    def prefix():
        return f"{chance.randrange(256)}.0.0.0/8" if chance.getrandbits(1) else "0.0.0.0/0"

    def ports():
        return "{} : {}".format(*sorted(chance.choices(range(65536), k=2)))

    path = folder / "slow.rules"
    path.write_text("".join(f"@{prefix()} {prefix()} {ports()} {ports()} 0x06/0xFF\n" for _ in range(count)))
    return path


def edit(router, **sections):
    router.write_config(json.loads((router.folder / "router.yaml").read_text()) | sections)


def test_reload_prints_what_changed_and_counters_carry_on(network):
    router = start_and_drain(network)
    rules = [{"name": "new", "proto": "tcp"}, {"name": "telnet", "proto": "udp", "dport": 2323}]
    edit(
        router,
        cache={"policy": "lru", "entries": 64},
        rules=rules,
        stats={"file": "late.jsonl", "interval": "50ms"},
    )
    done = router.ask("reload")
    assert done.returncode == 0, done.stderr
    for change in [
        "generation 2",
        "cache.policy: sp -> lru",
        "1 added ('new')",
        "1 changed ('telnet')",
        "1 removed",
    ]:
        assert change in done.stdout

    status = router.status()
    assert (status["generation"], status["cache"]["policy"], status["cache"]["entries"]) == (2, "lru", 64)
    assert {name: rule["packets"] for name, rule in status["rules"].items()} == {"new": 0, "telnet": 100}
    eventually(lambda: (router.folder / "late.jsonl").read_text().count("\n") >= 2, "lines in the new file")

    edit(router, cache={"policy": "hpc"})
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: router.status()["cache"]["policy"] == "hpc", "SIGHUP to take effect")


def test_a_refusal_gives_the_reason_and_changes_nothing(network):
    router = network.start(**router_config())
    moved = router_config()["interfaces"]
    moved[1]["device"] = "net_null7"
    faults = {
        "did you mean 'lru'": {"cache": {"policy": "lur"}},
        "missing.rules": {"rules": [{"file": "missing.rules"}]},
        "bad payload pattern": {"rules": [{"payload": "(a"}]},
        "restart: interfaces.wan.device": {"interfaces": moved},
        "restart: lcores.idle: sleep -> poll": {"lcores": {"idle": "poll"}},
        "restart: stats.listen": {"stats": {"listen": "127.0.0.1:9464"}},
        "restart: control.socket": {"control": {"socket": "other.sock"}},
    }
    for reason, fault in faults.items():
        router.write_config(router_config(cache={"policy": "lru"}) | fault)
        done = router.ask("reload")
        assert (done.returncode, done.stdout) == (2, "") and reason in done.stderr, done.stderr
    status = router.status()
    assert (status["generation"], status["cache"]["policy"], status["reloads"]["refused"]) == (
        1,
        "sp",
        len(faults),
    )


def test_watch_follows_renames_named_files_and_mended_mistakes(network, tmp_path):
    router = network.start(["--watch"], **router_config())
    rules = tmp_path / "more.rules"
    config = json.loads((router.folder / "router.yaml").read_text()) | {"rules": [{"file": str(rules)}]}
    (router.folder / "next.yaml").write_text(json.dumps(config))
    (router.folder / "next.yaml").rename(router.folder / "router.yaml")
    eventually(lambda: "more.rules" in (router.status()["reloads"]["last_refusal"] or ""), "the refusal")

    for count in (3, 5):
        rules.write_text(rule_lines(count))
        eventually(lambda: len(router.status()["rules"]) == count, "the rule file to be read")
    assert router.status()["reloads"]["last_refusal"] is None


def test_watch_follows_a_kubernetes_symlink_swap(network, tmp_path):
    def publish(version, count):
        (tmp_path / version).mkdir()
        (tmp_path / version / "rules").write_text(rule_lines(count))
        (tmp_path / "..data_tmp").symlink_to(version)
        (tmp_path / "..data_tmp").rename(tmp_path / "..data")

    publish("..1", 1)
    (tmp_path / "rules").symlink_to("..data/rules")
    router = network.start(["--watch"], **router_config(rules=[{"file": str(tmp_path / "rules")}]))
    for count in (2, 3):
        publish(f"..{count}", count)
        shutil.rmtree(tmp_path / f"..{count - 1}")
        eventually(lambda: len(router.status()["rules"]) == count, "the swap to be noticed")


def test_forwarding_and_status_go_on_during_a_long_build(network, tmp_path):
    router = network.start(**router_config(small_capture(tmp_path), endless=True))
    edit(router, rules=[{"file": str(slow_rule_file(tmp_path, 200_000))}])
    reload = network.spawn(
        [PROGRAM, "reload", "--socket", router.folder / "control.sock"], stdout=subprocess.PIPE
    )
    forwarded_meanwhile = set()

    def acknowledged():
        status = router.status()
        if status["generation"] == 1:
            forwarded_meanwhile.add(status["packets"]["forwarded"])
        return reload.poll() is not None

    eventually(acknowledged, "the build", timeout=600)
    assert reload.returncode == 0 and len(forwarded_meanwhile) >= 3
    assert {reason for reason, count in router.stop()["drops"].items() if count} == {"rule"}


def test_tables_that_do_not_fit_in_memory_are_refused(network, tmp_path):
    if any(runtime in PROGRAM.read_bytes() for runtime in (b"__asan_init", b"__tsan_init")):
        pytest.skip("a sanitizer's allocator aborts when memory runs out")
    router = network.start(**router_config(small_capture(tmp_path), endless=True))
    in_use = int(Path(f"/proc/{router.process.pid}/status").read_text().split("VmData:")[1].split()[0]) << 10
    resource.prlimit(router.process.pid, resource.RLIMIT_DATA, (in_use + (12 << 20), resource.RLIM_INFINITY))
    edit(router, rules=[{"file": str(slow_rule_file(tmp_path, 50_000))}])
    done = router.ask("reload")
    assert done.returncode != 0 and "not enough memory" in done.stderr, done.stderr
    assert_forwarding(router)
    assert router.status()["generation"] == 1


def action_of(router):
    done = router.ask("explain", "--json", "--src", "198.18.0.2", "--dst", "198.18.0.3", "--proto", "icmp")
    return json.loads(done.stdout)["action"]


def idle_router(network, *arguments):
    lan = {"name": "lan", "device": "net_null0,no-rx=1", "addresses": ["198.18.0.1/24"]}
    return network.start(arguments, interfaces=[lan])


def test_a_dry_run_says_what_would_happen_and_changes_nothing(network):
    router = idle_router(network)
    edit(router, default_action="drop")
    assert "default_action: forward -> drop" in router.ask("reload", "--dry-run").stdout
    edit(router, lcores={"miss_queue": 64})
    refused = router.ask("reload", "--dry-run")
    assert refused.returncode == 2 and "needs a restart" in refused.stderr
    assert (router.status()["generation"], router.status()["reloads"]["refused"]) == (1, 0)


@pytest.mark.parametrize("watch", [[], ["--watch"]])
def test_a_reload_on_trial_is_undone_from_memory_unless_it_is_confirmed(network, watch):
    router = idle_router(network, *watch)
    assert router.ask("confirm").returncode == 1
    assert router.ask("reload", "--confirm-within", "soon").returncode == 2
    assert "within 3600 s" in router.ask("reload", "--confirm-within", "1h").stdout
    edit(router, default_action="drop")
    assert "sluice confirm" in router.ask("reload").stdout
    assert action_of(router) == "drop"
    assert router.ask("reload", "--confirm-within", "300ms").returncode == 0
    eventually(lambda: "not confirmed in time" in router.log(), "the rollback")
    time.sleep(0.5)  # --watch would have seen the file by now.
    assert action_of(router) == "forward"
    assert "too late" in router.ask("confirm").stderr

    assert router.ask("reload", "--confirm-within", "1h").returncode == 0
    assert router.ask("confirm").returncode == 0
    edit(router, default_action="forward")
    assert "sluice confirm" not in router.ask("reload").stdout
    assert router.ask("reload", "--confirm-within", "300ms").returncode == 0
    (router.folder / "router.yaml").unlink()
    eventually(lambda: router.log().count("not confirmed in time") == 2, "the rollback")
