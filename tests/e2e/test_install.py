"""What `meson install` leaves, and the files in debian/ and docker/, as far as they can be tried here."""

import configparser
import json
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest
import yaml
from conftest import PROGRAM, ROOT
from harness import TIMEOUT, eventually


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    output("meson", "install", "-C", PROGRAM.parent, "--no-rebuild", "--destdir", folder)
    return next(folder.glob("**/bin/sluice")).parents[1]


def commands():
    listed = output(PROGRAM, "--help").partition("Subcommands:")[2].partition("\n\n")[0]
    return re.findall(r"^  (\w+)", listed, re.MULTILINE)


def options_of(command):
    return set(re.findall(r"^  (?:-\w,)?(--[\w-]+)", output(PROGRAM, command, "--help"), re.MULTILINE))


def test_the_installed_program_replays_with_an_installed_config(prefix, tmp_path):
    output(prefix / "bin/sluice", "gen", "in.pcap", "--packets", 1000, cwd=tmp_path)
    config = prefix / "share/doc/sluice/config/quickstart.yaml"
    summary = output(prefix / "bin/sluice", "replay", "in.pcap", "-c", config, "--json", cwd=tmp_path)
    assert json.loads(summary)["packets"]["received"] == 1000


def test_the_installed_fastnetmon_config_names_the_installed_script(prefix):
    config = (prefix / "share/sluice/fastnetmon/fastnetmon.conf").read_text()
    script = prefix / re.search(r"^notify_script_path = /usr/(.*)", config, re.MULTILINE)[1]
    printed = output(script, "192.0.2.7", "incoming", 9000, "ban", input="", env={"SLUICE": "/bin/echo"})
    assert printed == "set add flooded 192.0.2.7 --socket /run/sluice/sluice.sock\n"


def test_the_schema_is_installed(prefix):
    assert (prefix / "share/sluice/sluice.schema.json").read_text() == output(PROGRAM, "schema")


@pytest.mark.parametrize("folder", ["examples", "tests/e2e/release-0.1"])
def test_another_program_embeds_the_cache_through_pkg_config(prefix, tmp_path, folder):
    found = os.environ | {"PKG_CONFIG_PATH": str(next(prefix.glob("**/pkgconfig")))}
    flags = output(
        "pkg-config", f"--define-variable=prefix={prefix}", "--cflags", "--libs", "sluice", env=found
    )
    every_header = tmp_path / "headers.cpp"
    every_header.write_text("".join(f'#include "{path}"\n' for path in prefix.glob("include/**/*.hpp")))
    sources = [ROOT / folder / "embed_cache.cpp", every_header]
    output("g++", "-std=c++20", *sources, *flags.split(), "-o", tmp_path / "embedded")
    assert "librte" not in output("ldd", tmp_path / "embedded")
    misses = {name: int(output(tmp_path / "embedded", name).split()[1]) for name in ("none", "lru")}
    assert misses["none"] == 320_000 > 2 * misses["lru"] > 0


def test_the_manual_page_has_every_command_and_option(prefix):
    page = prefix / "share/man/man1/sluice.1"
    rendered = subprocess.run(
        ["groff", "-ww", "-man", "-Tascii", "-P-cbou", page], capture_output=True, text=True
    )
    assert rendered.stderr == ""
    sections = dict(
        re.findall(r"^   sluice (\w+)(.*?)(?=^ {0,3}\S)", rendered.stdout, re.MULTILINE | re.DOTALL)
    )
    assert list(sections) == commands()
    for command, text in sections.items():
        assert options_of(command) - {"--help"} <= set(re.findall(r"--[\w-]+", text))
        assert f"sluice {command}" in text, "it has no example"


def test_bash_completes_commands_and_options_and_leaves_files_to_bash(prefix):
    def completions(*words):
        script = (
            'source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _sluice "$1"; echo "${COMPREPLY[@]}"'
        )
        return set(output("bash", "-c", script, completion, PROGRAM, *words).split())

    completion = prefix / "share/bash-completion/completions/sluice"
    assert completions("") == set(commands())
    assert completions("re") == {"replay", "reload"}
    assert completions("--v") == {"--version"}
    assert completions("replay", "in.pcap", "--ver") == {"--verdicts"}
    assert completions("sim", "-") == options_of("sim")
    assert completions("set", "") == {"add", "del", "list", "flush"}
    assert completions("replay", "in") == set()


def test_the_package_has_the_programs_version_and_build_dependencies():
    version = output(PROGRAM, "--version").split()[1]
    assert (ROOT / "debian/changelog").read_text().startswith(f"sluice ({version}) ")
    assert f"/sluice:{version}" in (ROOT / "docker/kubernetes.yaml").read_text()
    needed = set(re.findall(r"^build (\S+)", (ROOT / "tools/packages.txt").read_text(), re.MULTILINE))
    source = (ROOT / "debian/control").read_text().partition("\n\n")[0]
    assert needed - {"ccache", "g++"} <= set(re.findall(r"^ (\S+),", source, re.MULTILINE))


def test_without_apt_the_needed_packages_are_listed_and_the_build_goes_on(tmp_path):
    for program in ("bash", "awk", "dirname", "sort"):
        (tmp_path / program).symlink_to(shutil.which(program))
    command = [ROOT / "tools/install-packages", "build"]
    done = subprocess.run(
        command, env={"PATH": str(tmp_path)}, capture_output=True, text=True, timeout=TIMEOUT
    )
    assert done.returncode == 0 and "libdpdk-dev" in done.stderr.split() and "tshark" not in done.stderr


@pytest.mark.parametrize("apt_status", [0, 100])
def test_only_the_services_that_came_with_the_packages_are_disabled(tmp_path, apt_status):
    (tmp_path / "units").write_text("ssh.service enabled enabled\n")
    fakes = {
        "id": "echo 0",
        "dpkg-query": "",
        "install": "cat >/dev/null",
        "rm": "",
        "apt-get": f'case "$*" in *install*) echo fastnetmon.service >>units; exit {apt_status}; esac',
        "systemctl": 'if [ "$1" = list-unit-files ]; then cat units; else echo "$@" >>changes; fi',
    }
    for name, script in fakes.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = [ROOT / "tools/install-packages", "flood"]
    assert subprocess.run(command, cwd=tmp_path, env=environment, timeout=TIMEOUT).returncode == apt_status
    assert (tmp_path / "changes").read_text() == "--quiet disable fastnetmon.service\n"


@pytest.mark.parametrize("daemon", ["frr", "bird", "keepalived"])
def test_the_manuals_drop_in_makes_no_ordering_cycle(tmp_path, daemon):
    shutil.copytree(ROOT / "debian/sluice@.service.d", tmp_path / "sluice@.service.d")
    shutil.copy(ROOT / "debian/sluice-netns@.service", tmp_path)
    unit = (ROOT / "debian/sluice.service").read_text()
    (tmp_path / "sluice@.service").write_text(unit.replace("/usr/bin/sluice", str(PROGRAM)))
    (tmp_path / f"{daemon}.service.d").mkdir()
    drop_in = re.search(r"```ini\n(.*?)```", (ROOT / "docs/routing.md").read_text(), re.DOTALL)[1]
    (tmp_path / f"{daemon}.service.d/override.conf").write_text(drop_in)
    (tmp_path / "boot.target").write_text(
        f"[Unit]\nRequires={daemon}.service\nWants=sluice@router.service network.target\n"
    )
    command = ["systemd-analyze", "verify", "--man=no", tmp_path / "boot.target"]
    environment = os.environ | {"SYSTEMD_UNIT_PATH": f"{tmp_path}:"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0 and "cycle" not in done.stderr, done.stderr


@pytest.mark.root
def test_systemd_is_told_when_the_taps_exist_and_when_the_router_stops(network, runtime_folder):
    host, linux = network.add_host("lan"), network.add_namespace()
    config = {"interfaces": network.interfaces, "kernel": {"netns": linux.path}}
    (network.folder / "router.yaml").write_text(json.dumps(config))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(runtime_folder / "notify"))
        systemd.settimeout(TIMEOUT)
        environment = os.environ | {"NOTIFY_SOCKET": systemd.getsockname()}
        router = network.spawn([PROGRAM, "run", "-c", "router.yaml", "--duration", 60], env=environment)
        assert systemd.recv(100) == b"READY=1"
        router.send_signal(signal.SIGSTOP)  # What follows must hold already.
        assert host.gateway[4] in linux.run("ip address show lan up")
        router.send_signal(signal.SIGCONT)
        host.ping(host.gateway[4])
        router.terminate()
        assert systemd.recv(100) == b"STOPPING=1" and router.wait(TIMEOUT) == 0


def unit_capabilities(file="sluice.service"):
    unit = configparser.ConfigParser(strict=False)
    unit.read(ROOT / "debian" / file)
    return unit["Service"]["CapabilityBoundingSet"].replace("CAP_", "").split()


def compose_capabilities():
    return yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["router"]["cap_add"]


def run_with_only(capabilities, config):
    kept = "".join(f",+{name.lower()}" for name in capabilities)
    return [
        "setpriv",
        "--no-new-privs",
        f"--bounding-set=-all{kept}",
        PROGRAM,
        "run",
        "-c",
        config,
        "--duration",
        60,
    ]


@pytest.mark.root
def test_only_the_template_unit_has_the_capabilities_for_kernel(network):
    host, name = network.add_host("lan"), f"sluice-test-{os.getpid()}"
    output("ip", "netns", "add", name)
    network.cleanup.callback(output, "ip", "netns", "delete", name)
    config = network.folder / "router.yaml"
    config.write_text(
        json.dumps({"interfaces": network.interfaces, "kernel": {"netns": name}, "control": {"socket": "s"}})
    )
    refused = network.spawn(run_with_only(unit_capabilities(), config), stderr=subprocess.PIPE, text=True)
    assert "start sluice@NAME" in refused.communicate(timeout=30)[1] and refused.returncode == 1
    network.spawn(
        run_with_only(unit_capabilities() + unit_capabilities("sluice@.service.d/kernel.conf"), config)
    )
    host.ping(host.gateway[6])


@pytest.mark.root
@pytest.mark.parametrize("capabilities", [unit_capabilities, compose_capabilities])
def test_the_compose_config_routes_with_only_the_capabilities_granted(network, capabilities):
    left, right = network.add_host("lan"), network.add_host("wan")
    config = ROOT / "docker/compose/router/sluice.yaml"
    network.spawn(run_with_only(capabilities(), config))
    left.ping(right.address[4])

    def scraped():
        return network.middle.run("curl -sS http://127.0.0.1:9464/metrics", check=False)

    eventually(
        lambda: re.search(r'sluice_rule_packets_total{rule="ping"} [1-9]', scraped()), "the ping's count"
    )


def test_compose_mounts_files_that_exist_and_prometheus_takes_its_config():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    mounted = [volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])]
    assert mounted and all((ROOT / "docker" / path).exists() for path in mounted)
    if not shutil.which("promtool"):
        pytest.skip("needs promtool, from Debian's prometheus")
    output("promtool", "check", "config", ROOT / "docker/compose/prometheus.yaml")


def test_each_nodes_config_in_the_config_map_blocks_telnet(sluice, tmp_path):
    config_map, daemon_set = yaml.safe_load_all((ROOT / "docker/kubernetes.yaml").read_text())
    assert {"name": config_map["metadata"]["name"]} in [
        volume.get("configMap") for volume in daemon_set["spec"]["template"]["spec"]["volumes"]
    ]
    for name, text in config_map["data"].items():
        (tmp_path / name).write_text(text)
    for node in ("node-a", "node-b"):
        packet = [
            "-c",
            f"{node}.yaml",
            "--src",
            "198.18.0.2",
            "--dst",
            "192.0.2.1",
            "--proto",
            "tcp",
            "--json",
        ]
        actions = [
            json.loads(sluice("explain", *packet, "--dport", port).stdout)["action"] for port in (22, 23)
        ]
        assert actions == ["forward", "drop"]
