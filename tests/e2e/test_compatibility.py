"""What version 0.1 offered still works. release-0.1/ has its examples, and what offered() found in it."""

import json
import re
import urllib.request
from pathlib import Path

import pytest
from virtual_router import free_port, start_and_drain

RELEASE = Path(__file__).parent / "release-0.1"
PACKET = ["--src", "198.18.0.2", "--dst", "192.0.2.1", "--proto", "tcp", "--dport", 23]


def fields(value, path):
    if isinstance(value, dict):
        return {each for key, inner in value.items() for each in fields(inner, f"{path}.{key}")}
    if isinstance(value, list):
        return {each for inner in value for each in fields(inner, f"{path}[]")}
    return {path}


def offered(sluice, network):
    """Commands with their options, JSON fields, CSV columns, and metrics with their labels."""
    names = set()
    for command in re.findall(
        r"^  (\w+)", sluice("--help").stdout.partition("Subcommands:")[2].partition("\n\n")[0], re.M
    ):
        listed = re.findall(r"^  (-[-\w,]+)", sluice(command, "--help").stdout, re.M)
        names |= {f"{command} {option}" for each in listed for option in each.split(",")}

    sluice("gen", "made.pcap", "--packets", 2000)
    config = ["-c", RELEASE / "quickstart.yaml"]
    for words in (
        ["replay", "made.pcap", *config, "--verdicts", "v.csv"],
        ["explain", *config, *PACKET],
        ["sim", "made.pcap"],
        ["size"],
    ):
        names |= fields(json.loads(sluice(*words, "--json").stdout), words[0])
    names |= {
        f"verdicts {column}"
        for column in enumerate((network.folder / "v.csv").read_text().split()[0].split(","))
    }

    port = free_port()
    router = start_and_drain(
        network, rules=[{"name": "all"}], stats={"listen": f"127.0.0.1:{port}", "file": "lines"}
    )
    names |= fields(router.status(), "status") | fields(list(router.neighbors().values()), "neighbors")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}/metrics"
    ) as page:
        names |= {
            re.sub(r'="[^"]*"', "", line.split()[0])
            for line in page.read().decode().splitlines()
            if line[0] != "#"
        }
    names |= fields(router.stop(), "run")
    return names | fields(json.loads((router.folder / "lines").read_text().splitlines()[-1]), "stats.file")


def test_options_fields_and_metrics_are_all_still_there(sluice, network):
    assert set((RELEASE / "offered.txt").read_text().splitlines()) - offered(sluice, network) == set()


@pytest.mark.parametrize("name", ["payload", "pci", "quickstart", "veth", "virtio"])
def test_the_example_configs_give_the_same_answer(sluice, name):
    assert sluice("check", "-c", RELEASE / f"{name}.yaml").stderr == ""
    then = json.loads((RELEASE / "answers.json").read_text())[name]
    now = json.loads(sluice("explain", "-c", f"{name}.yaml", *PACKET, "--json", cwd=RELEASE).stdout)
    assert then.items() <= now.items()
