"""Network namespaces that end with an ExitStack, and a router between Linux hosts. They need root."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from .meter import LONGEST_START, Process, started
from .workload import SLUICE

NUMBERS = count()


def wait_until(condition: Callable[[], object], what: str) -> float:
    """Returns the time at which it held."""
    deadline = time.monotonic() + LONGEST_START
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.05)
    return time.monotonic()


class Namespace:
    def __init__(self, stack: ExitStack) -> None:
        self.name = f"sluice-bench-{os.getpid()}-{next(NUMBERS)}"
        if subprocess.run(["ip", "netns", "add", self.name]).returncode != 0:
            raise SystemExit("this makes network namespaces: run it as root")
        stack.callback(lambda: subprocess.run(["ip", "netns", "delete", self.name]))
        self.stack = stack
        self.prefix = ["nsenter", f"--net=/run/netns/{self.name}"]
        self.run("sh", "-c", "echo 0 >/proc/sys/net/ipv4/ip_forward; ip link set lo up")

    def run(self, *command: str | Path, stdin: str | None = None) -> str:
        return subprocess.run(
            [*self.prefix, *command], input=stdin, stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")

    def start(self, folder: Path, *command: str | Path) -> Process:
        return self.stack.enter_context(started(folder, *self.prefix, *command))

    def add_host(self, number: int, on_tap: bool = False) -> "Namespace":
        """198.18.NUMBER.2, behind a new veth or the tap `portNUMBER`. Its gateway is host 1."""
        host = Namespace(self.stack)
        if on_tap:
            self.ip(f"link set port{number} down", f"link set port{number} netns {host.name} name eth0")
        else:
            self.ip(f"link add port{number} up type veth peer name eth0 netns {host.name}")
        host.ip(
            "link set eth0 up",
            f"address add 198.18.{number}.2/24 dev eth0",
            f"route add default via 198.18.{number}.1",
        )
        return host


def port(number: int, device: str | None = None) -> dict[str, Any]:
    """The router's side of add_host()."""
    return {
        "name": f"port{number}",
        "device": device or f"linux:port{number}",
        "addresses": [f"198.18.{number}.1/24"],
    }


class Router:
    def __init__(self, namespace: Namespace, folder: Path, program: Path = SLUICE, **config: Any) -> None:
        self.folder = folder / namespace.name
        self.folder.mkdir()
        (self.folder / "sluice.yaml").write_text(json.dumps(config))
        self.process = namespace.start(self.folder, program, "run", "-c", self.folder / "sluice.yaml")
        wait_until(self.status, "the router to start")

    def status(self) -> Any:
        return status_of(self.folder / "sluice.sock", self.process)


def status_of(socket: Path, router: Process) -> Any:
    """None until it answers."""
    if router.poll() is not None:
        raise SystemExit(f"the router has ended:\n{(socket.parent / 'log').read_text()[-2000:]}")
    answer = subprocess.run([SLUICE, "status", "--json", "--socket", socket], capture_output=True)
    return json.loads(answer.stdout or "null")
