"""Routes that come from Linux: what their changes cost, and how soon a full table is in force."""

import ipaddress
import itertools
import random
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import traffic
from .meter import Contender, Field, Launch, Process
from .namespaces import Namespace, Router, port, status_of, wait_until
from .sluice_router import CHANGES_A_TICK, sluice, ticking
from .workload import MILLION, read_prefixes

GATEWAYS = ["198.18.1.2", "198.18.1.3"]
PEERING = """router id 198.18.0.{0};
protocol bgp {{ local as 6500{0}; neighbor 198.18.0.{1} external; ipv4 {{ import all; export all; }}; }}
"""


@contextmanager
def keep_changing(linux: Namespace, prefixes: list[str], router: Process) -> Iterator[None]:
    """Moves prefixes to the other gateway, while the router has its turn."""
    lines = (
        f"route replace {prefix} via {via}\n"
        for via in itertools.cycle(GATEWAYS[::-1])
        for prefix in prefixes
    )
    with subprocess.Popen([*linux.prefix, "ip", "-batch", "-"], stdin=subprocess.PIPE, text=True) as ip:

        def change() -> None:
            assert ip.stdin is not None
            ip.stdin.writelines(itertools.islice(lines, CHANGES_A_TICK))
            ip.stdin.flush()

        with ticking(router, change):
            yield


def beside_linux(capture: Path, prefixes: list[str], changing: bool) -> Contender:
    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        with ExitStack() as stack:
            linux = Namespace(stack)
            # A policy by name, so that the cache is never passed by.
            contender = sluice(
                capture, kernel={"netns": linux.name}, cache={"policy": "lru", "entries": 2048}
            )
            router = stack.enter_context(contender(launch))
            wait_until(lambda: status_of(launch.folder / "control.sock", router), "the router to start")
            linux.ip(*(f"route replace {prefix} via {GATEWAYS[0]}" for prefix in prefixes))
            if changing:
                shuffled = random.Random(1).sample(prefixes, len(prefixes))
                stack.enter_context(keep_changing(linux, shuffled, router))
            yield router

    return start


def changes(folder: Path, order: traffic.FlowOrder, route_file: Path) -> Field:
    prefixes = read_prefixes(route_file)
    capture = traffic.capture(folder / "changing.pcap", order, traffic.towards(prefixes))
    return {
        "routes from Linux": beside_linux(capture, prefixes, changing=False),
        "the same again": beside_linux(capture, prefixes, changing=False),
        "1,000 changes a second": beside_linux(capture, prefixes, changing=True),
    }


def start_bird(namespace: Namespace, folder: Path, config: str) -> list[str | Path]:
    """Returns the start of a command that asks it."""
    name = folder / f"{namespace.name}.bird"
    name.write_text("protocol device {}\n" + config)
    namespace.start(folder, "bird", "-f", "-c", name, "-s", name.with_suffix(".sock"))
    return ["birdc", "-s", name.with_suffix(".sock")]


def time_of_last_export(birdc: list[str | Path], count: int) -> float:
    """BIRD counts a route as exported once Linux has taken it."""
    command = [*birdc, "show protocols all kernel1"]
    return wait_until(
        lambda: f" {count} exported" in subprocess.check_output(command, text=True), "BIRD to export"
    )


def report_bgp(folder: Path) -> None:
    """No packet is sent to these routes."""
    networks = random.Random(1).sample(range(1 << 16, 127 << 16), MILLION)
    table = "".join(f"route {ipaddress.IPv4Address(each << 8)}/24 blackhole;\n" for each in networks)
    with ExitStack() as stack:
        middle, linux = Namespace(stack), Namespace(stack)
        peer = middle.add_host(0)
        router = Router(middle, folder, interfaces=[port(0)], kernel={"netns": linux.name})
        base = router.status()["kernel"]["routes"]
        birdc = start_bird(
            peer, folder, PEERING.format(2, 1) + f"protocol static {{ disabled; ipv4; {table} }}"
        )
        own_birdc = start_bird(
            linux, folder, PEERING.format(1, 2) + "protocol kernel { scan time 3600; ipv4 { export all; }; }"
        )
        wait_until(
            lambda: b"Established" in subprocess.run([*birdc, "show protocols"], capture_output=True).stdout,
            "BGP",
        )

        print(f"{'bgp, a million routes':34} all in Linux, s   in force, s later")
        for name, verb, count in (("announced", "enable", MILLION), ("withdrawn", "disable", 0)):
            began = time.monotonic()
            peer.run(*birdc, verb, "static1")
            in_linux = time_of_last_export(own_birdc, count)

            def is_in_force() -> bool:
                counts = router.status()["kernel"]
                return bool(counts["routes"] == base + count and counts["route_backlog"] == 0)

            print(
                f"{name:34} {in_linux - began:15.1f} {wait_until(is_in_force, 'the routes') - in_linux:19.2f}"
            )
        print(f"{router.status()['kernel']['overruns']} overruns\n", flush=True)
