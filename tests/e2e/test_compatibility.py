"""What versions 0.1 and 0.2 offered still works.

Each release's folder has its example configs, what `explain` answered for them, and the names that the
functions below found in that release's program and not in an earlier one.
"""

import json
import re
import urllib.request
from pathlib import Path

import pytest
from virtual_router import free_port, router_config, start_and_drain

HERE = Path(__file__).parent
PACKET = ["--src", "198.18.0.2", "--dst", "192.0.2.1", "--proto", "tcp", "--dport", 23]


def fields(value, path):
    if isinstance(value, dict):
        return {each for key, inner in value.items() for each in fields(inner, f"{path}.{key}")}
    if isinstance(value, list):
        return {each for inner in value for each in fields(inner, f"{path}[]")}
    return {path}


def metrics(network, port):
    """Their names, with the names of their labels."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with network.inside(), opener.open(f"http://127.0.0.1:{port}/metrics") as page:
        lines = page.read().decode().splitlines()
    return {re.sub(r'="[^"]*"', "", line.split()[0]) for line in lines if line[0] != "#"}


def offered(sluice, network):
    """Commands with their options, JSON fields, CSV columns, and metrics with their labels."""
    names = set()
    for command in re.findall(
        r"^  (\w+)", sluice("--help").stdout.partition("Subcommands:")[2].partition("\n\n")[0], re.M
    ):
        listed = re.findall(r"^  (-[-\w,]+)", sluice(command, "--help").stdout, re.M)
        names |= {f"{command} {option}" for each in listed for option in each.split(",")}

    sluice("gen", "made.pcap", "--packets", 2000)
    config = ["-c", HERE / "release-0.1/quickstart.yaml"]
    for words in (
        ["replay", "made.pcap", *config, "--verdicts", "v.csv"],
        ["explain", *config, *PACKET],
        ["replay", "made.pcap", "-c", HERE / "release-0.2/other-keys.yaml", "--against", config[1]],
        ["explain", "-c", HERE / "release-0.2/other-keys.yaml", *PACKET],
        ["sim", "made.pcap"],
        ["sim", "made.pcap", "--policy", "lru", "--key", "dst", "--timing"],
        ["size"],
    ):
        names |= fields(json.loads(sluice(*words, "--json").stdout), words[0])
    names |= {
        f"verdicts {column}"
        for column in enumerate((network.folder / "v.csv").read_text().split()[0].split(","))
    }

    port = free_port()
    router = start_and_drain(
        network,
        rules=[{"name": "all"}],
        nat=[{"snat": "masquerade"}],
        stats={"listen": port, "file": "lines"},
    )
    names |= fields(router.status(), "status") | fields(list(router.neighbors().values()), "neighbors")
    for command in ("routes", "connections"):
        names |= fields(json.loads(router.ask(command, "--json").stdout), command)
    names |= metrics(network, port) | fields(router.stop(), "run")
    return names | fields(json.loads((router.folder / "lines").read_text().splitlines()[-1]), "stats.file")


def offered_beside_linux(network):
    router = network.start(
        **router_config(kernel={"netns": network.add_namespace().path}, stats={"listen": 9464})
    )
    return fields(router.status(), "status") | metrics(network, 9464)


def recorded(name):
    return {line for path in HERE.glob(f"release-*/{name}") for line in path.read_text().splitlines()}


def test_options_fields_and_metrics_are_all_still_there(sluice, network):
    assert recorded("offered.txt") - offered(sluice, network) == set()


@pytest.mark.root
def test_the_fields_and_metrics_of_kernel_are_all_still_there(network):
    assert recorded("offered-beside-linux.txt") - offered_beside_linux(network) == set()


@pytest.mark.parametrize("path", sorted(HERE.glob("release-*/*.yaml")), ids=lambda path: path.stem)
def test_the_example_configs_give_the_same_answer(sluice, path):
    assert sluice("check", "-c", path).stderr == ""
    then = json.loads((path.parent / "answers.json").read_text())[path.stem]
    now = json.loads(sluice("explain", "-c", path.name, *PACKET, "--json", cwd=path.parent).stdout)
    assert then.items() <= now.items()
