"""What the defences against a flood cost, each in front of the same short list of rules."""

import itertools
import random
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import traffic
from .firewall import behind, million_addresses
from .meter import Contender, Field, Launch, Process
from .namespaces import status_of, wait_until
from .sluice_router import CHANGES_A_TICK, sluice, ticking
from .workload import MAX_FRAMES, MILLION, Workload, read_rules

HOSTS = 10_000


def request_set(control: Path, **arguments: str) -> None:
    """Does what `sluice set` does, without the cost of starting a program."""
    words = (f"{name}={value.encode().hex()}" for name, value in arguments.items())
    # The router's turn may end before it has answered.
    with socket.socket(socket.AF_UNIX) as link, suppress(TimeoutError):
        link.settimeout(0.05)
        link.connect(str(control))
        link.sendall(f"set {' '.join(words)}\n".encode())
        answer = link.recv(1024)
        assert answer.startswith(b"ok"), answer


def with_changes(contender: Contender, name: str) -> Contender:
    """The same, while addresses are added to a dynamic set and removed again."""

    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        control, ticks = launch.folder / "control.sock", itertools.count()

        def change() -> None:
            batch, deletes = divmod(next(ticks), 2)
            entries = "\n".join(f"198.19.{batch % 256}.{host}" for host in range(CHANGES_A_TICK))
            request_set(control, action="del" if deletes else "add", name=name, entries=entries)

        with contender(launch) as router:
            wait_until(lambda: status_of(control, router), "the router to start")
            with ticking(router, change):
                yield router

    return start


def sets(folder: Path, load: Workload) -> Field:
    rule, fixed = {"src": "$banned", "action": "drop"}, {"file": str(million_addresses(folder))}
    dynamic = fixed | {"dynamic": True, "max": MILLION + 1000, "timeout": "1h"}
    return {
        "a static set": behind(load, rule, sets={"banned": fixed}),
        "dynamic, 1,000 changes a second": with_changes(
            behind(load, rule, sets={"banned": dynamic}), "banned"
        ),
    }


def others(load: Workload) -> Field:
    """Every source has a route back, by the default route. sFlow's datagrams go to a closed port."""
    return {
        "100 rules": sluice(load.capture, load.rules),
        "sFlow, one in 1,000": sluice(
            load.capture, load.rules, sflow={"collector": "127.0.0.1:9", "rate": 1000}
        ),
        "fails_rpf": behind(load, {"fails_rpf": "loose", "action": "drop"}),
    }


def many_hosts(folder: Path, rules: Path, packets_in_a_row: int) -> Field:
    """Each host has one flow, and the hosts take turns."""
    source, numbers = traffic.matching(read_rules(rules)), itertools.count()

    def from_next_host(draw: random.Random) -> traffic.Header:
        return replace(source(draw), src=0xC6130000 + next(numbers))

    order = [packet // packets_in_a_row % HOSTS for packet in range(MAX_FRAMES)]
    load = Workload(traffic.capture(folder / f"hosts-{packets_in_a_row}.pcap", order, from_next_host), rules)
    limit: dict[str, Any] = {"rate": "10Gbit/s", "per": "src"}
    return {
        "100 rules": sluice(load.capture, rules),
        "a limit for each host": behind(load, {"over_limit": limit, "action": "drop"}),
    }


def comparisons(folder: Path, load: Workload) -> dict[str, Field]:
    return {
        "a million addresses": sets(folder, load),
        "sampling and RPF": others(load),
        "10,000 hosts, six packets each": many_hosts(folder, load.rules, 6),
        "10,000 hosts, one packet each": many_hosts(folder, load.rules, 1),
    }
