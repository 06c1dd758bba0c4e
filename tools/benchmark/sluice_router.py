"""Sluice as a contender."""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from .meter import OUTPUT_DEVICE, Contender, Launch, Process, cpus, input_device, started
from .namespaces import status_of, wait_until
from .workload import ROUTER_MAC

NEIGHBOR_MAC = "02:00:00:00:00:bb"
CHANGES_A_TICK, TICK = 10, 0.01
GATEWAYS = {"0.0.0.0/0": "198.18.1.2", "::/0": "2001:2:0:1::2"}


def sluice(
    capture: Path,
    rule_file: Path | None = None,
    ports: int = 1,
    route_file: Path | None = None,
    outputs: list[dict[str, Any]] | None = None,
    opening: Path | None = None,
    loops: bool = True,
    **sections: Any,
) -> Contender:
    """One worker with no slow-path lcore and a verified cache of 2048 entries, unless `sections` differ."""
    inputs = [
        {"name": f"in{number}", "device": input_device(capture, number, loops), "mac": ROUTER_MAC}
        for number in range(ports)
    ]
    if opening:
        inputs.append(
            {"name": "opening", "device": input_device(opening, ports, loops=False), "mac": ROUTER_MAC}
        )
    output = {"name": "out", "device": OUTPUT_DEVICE, "addresses": ["198.18.1.1/24", "2001:2:0:1::1/64"]}
    routes = [{"prefix": prefix, "via": gateway} for prefix, gateway in GATEWAYS.items()]
    if route_file:
        routes.append({"file": str(route_file), "via": "198.18.1.3"})
    config = {
        "interfaces": [*inputs, *(outputs or [output])],
        "neighbors": [
            {"address": address, "mac": NEIGHBOR_MAC} for address in (*GATEWAYS.values(), "198.18.1.3")
        ],
        "routes": routes,
        "rules": [{"file": str(rule_file)}] if rule_file else [],
        "cache": {"entries": 2048},
        "lcores": {"workers": cpus()[-ports:], "slow_path": [], "idle": "poll"},
        "control": {"socket": "control.sock"},
    } | sections

    def start(launch: Launch) -> AbstractContextManager[Process]:
        path = launch.folder / "sluice.yaml"
        path.write_text(json.dumps(config))
        return started(launch.folder, *launch.command(launch.sluice), "run", "-c", path)

    return start


def capturing(contender: Contender, expression: str) -> Contender:
    """The same with `sluice capture` running."""

    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        folder = launch.folder
        socket = folder / "control.sock"
        with contender(launch) as router:
            wait_until(lambda: status_of(socket, router), "the router to start")
            with started(folder, launch.sluice, "capture", expression, "--socket", socket):
                wait_until(lambda: "capturing" in (folder / "log").read_text(), "the capture to start")
                yield router

    return start


@contextmanager
def ticking(router: Process, act: Callable[[], None]) -> Iterator[None]:
    """Calls `act` in a thread every TICK, while the router has its turn."""
    done = threading.Event()

    def run() -> None:
        due = time.monotonic()
        while not done.wait((due := due + TICK) - time.monotonic()):
            if Path(f"/proc/{router.pid}/stat").read_text().split()[2] != "T":
                act()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
