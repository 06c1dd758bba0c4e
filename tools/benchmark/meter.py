"""Runs contenders in short turns, and counts their packets alike: at the capture's port, by DPDK's telemetry.

A shared machine's speed drifts by half within seconds. So all contenders are started and then stopped by a
signal, and each runs for a moment, round after round. Within a round they meet much the same machine.
"""

import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .workload import MAX_FRAMES, MILLION, ROOT, SLUICE

LEAN_PORT = ROOT / "build/liblean-port.so"


@dataclass(frozen=True)
class Launch:
    """How one start of a contender is made."""

    folder: Path  # Is empty at first.
    sluice: Path = SLUICE  # The build that a Sluice contender runs.
    lean_port: bool = True  # Otherwise the input is stock net_pcap.

    def command(self, program: str | Path) -> list[str | Path]:
        """Runs a new copy of `program`, because where a file's pages lie can cost a tenth of the rate."""
        copy = shutil.copy(shutil.which(program) or program, self.folder)
        return ["env", f"LD_PRELOAD={LEAN_PORT}", copy] if self.lean_port else [copy]


Process = subprocess.Popen[bytes]
# Starts a program that forwards into net_null ports, and stops it afterwards.
Contender = Callable[[Launch], AbstractContextManager[Process]]

Field = dict[str, Contender]
# A contender whose name ends in this is the baseline build's twin of the contender without it.
BASELINE = " (baseline)"

# In seconds.
LONGEST_START = 300
WARM_UP = 0.5
RESUMING = 0.02
TURN = 0.08


@dataclass
class Reading:
    """Of one start of one contender."""

    start_seconds: float
    peak_mib: float
    forwarded: float  # The share of the packets received that left by a net_null port.
    mpps: list[float]  # A turn each.
    hit_rate: float | None = None  # Sluice's, over the turns.


def environment(folder: Path) -> dict[str, str]:
    """Keeps the sockets and files of DPDK, Sluice and Open vSwitch inside the folder."""
    names = ["RUNTIME_DIRECTORY", "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"]
    return dict(os.environ) | dict.fromkeys(names, str(folder))


def is_peer(name: str) -> bool:
    return name.startswith(("l3fwd", "Open vSwitch", "testpmd"))


def launched_with(contender: Contender, **changes: Any) -> Contender:
    """The same contender, with some fields of its Launch changed."""
    return lambda launch: contender(replace(launch, **changes))


@contextmanager
def started(folder: Path, *command: str | Path) -> Iterator[Process]:
    with open(folder / "log", "ab") as log:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment(folder)
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


class Telemetry:
    def __init__(self, link: socket.socket) -> None:
        self.link = link
        link.settimeout(LONGEST_START)
        link.recv(4096)

    def ask(self, query: str) -> Any:
        self.link.send(query.encode())
        return json.loads(self.link.recv(65536)).get(query.split(",")[0]) or {}

    def ports(self, driver: str) -> list[int]:
        ports = self.ask("/ethdev/list")
        return [port for port in ports if driver in self.ask(f"/ethdev/info,{port}").get("name", "")]

    def total(self, counter: str, ports: list[int]) -> int:
        return sum(self.ask(f"/ethdev/stats,{port}").get(counter, 0) for port in ports)

    def hits_and_lookups(self) -> tuple[int, int]:
        stats = self.ask("/sluice/stats")
        return stats.get("hits", 0), sum(stats.get(name, 0) for name in ("hits", "misses", "coalesced"))

    def sent(self) -> int:
        """l3fwd and testpmd may also send to the capture's port, which does not count."""
        return self.total("opackets", self.ports("net_null"))


class Runner:
    """A contender that is warm, and stopped between its turns. It ends with `stack`."""

    def __init__(self, contender: Contender, stack: ExitStack, warm: bool = True) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bench")))
        self.launched = time.monotonic()
        self.process = stack.enter_context(contender(Launch(self.folder)))
        link = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        sockets = "dpdk/*/dpdk_telemetry.v2"
        self.wait_until(lambda: any(link.connect_ex(str(path)) == 0 for path in self.folder.glob(sockets)))
        self.telemetry = Telemetry(link)
        self.wait_until(lambda: self.telemetry.sent() > 0)
        start_seconds = time.monotonic() - self.launched
        if f"LD_PRELOAD={LEAN_PORT}" in str(self.process.args):
            if b"lean port: in use" not in (self.folder / "log").read_bytes():
                raise self.failure("does not use the lean port")
        self.inputs = self.telemetry.ports("net_pcap")
        # Open vSwitch fills its caches slowly.
        if warm:
            self.wait_until(self.has_sent_each_capture)
            time.sleep(WARM_UP)
        forwarded = self.telemetry.sent() / self.received()
        self.lookups_before = self.telemetry.hits_and_lookups()
        self.process.send_signal(signal.SIGSTOP)
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        if re.search(r"HugetlbPages:\s+0 ", status):
            raise self.failure("got no huge pages")
        peak = sum(map(int, re.findall(r"(?:VmHWM|HugetlbPages):\s+(\d+)", status)))
        self.reading = Reading(start_seconds, peak / 1024, forwarded, [])

    def has_sent_each_capture(self) -> bool:
        return all(
            self.telemetry.total("ipackets", [port]) >= least
            for port, least in zip(self.inputs, (3 * MAX_FRAMES, MILLION))
        )

    def wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self.process.poll() is not None or time.monotonic() - self.launched > LONGEST_START:
                raise self.failure("does not forward")
            time.sleep(0.02)

    def failure(self, what: str) -> SystemExit:
        log = (self.folder / "log").read_text()[-2000:]
        return SystemExit(f"{self.process.args!r} {what} (exit status {self.process.poll()}):\n{log}")

    def received(self) -> int:
        return self.telemetry.total("ipackets", self.inputs)

    def count(self) -> tuple[int, float]:
        """The packets received, and when. An answer that was slow in coming would make the time uncertain."""
        for _ in range(10):
            asked, packets, answered = time.monotonic(), self.received(), time.monotonic()
            if answered - asked < TURN / 100:
                break
        return packets, (asked + answered) / 2

    def take_turn(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        time.sleep(RESUMING)
        try:
            before, since = self.count()
            time.sleep(TURN)
            after, until = self.count()
            hits, lookups = map(int.__sub__, self.telemetry.hits_and_lookups(), self.lookups_before)
        except (OSError, ValueError) as error:
            raise self.failure(f"stopped answering: {error}") from error
        self.process.send_signal(signal.SIGSTOP)
        self.reading.hit_rate = hits / lookups if lookups else None
        self.reading.mpps.append((after - before) / (until - since) / 1e6)


def shuffled(field: Field, order: random.Random) -> list[str]:
    """The contenders' names in a random order, with each next to its baseline twin."""
    rows = [name for name in field if not name.endswith(BASELINE)]
    twins = (order.sample([row, row + BASELINE], 2) for row in order.sample(rows, len(rows)))
    return [name for pair in twins for name in pair if name in field]


def measure(field: Field, seconds: float, order: random.Random) -> dict[str, Reading]:
    """Starts each contender once, and gives it turns that add up to `seconds`.

    Starts and turns are shuffled, so that none always gets the same memory or follows the same rival.
    """
    with ExitStack() as stack:
        runners = {name: Runner(field[name], stack) for name in shuffled(field, order)}
        for _ in range(max(1, round(seconds / TURN))):
            for name in shuffled(field, order):
                runners[name].take_turn()
    return {name: runner.reading for name, runner in runners.items()}


def measure_once(field: Field, _seconds: float, order: random.Random) -> dict[str, Reading]:
    """For a million frames that do not loop: each contender alone, until it is nearly through."""
    readings = {}
    for name in shuffled(field, order):
        with ExitStack() as stack:
            runner = Runner(field[name], stack, warm=False)
            runner.process.send_signal(signal.SIGCONT)
            first, began = runner.count()
            runner.wait_until(lambda: runner.received() >= 0.8 * MILLION)
            last, ended = runner.count()
            runner.reading.mpps.append((last - first) / (ended - began) / 1e6)
            readings[name] = runner.reading
    return readings


def cpus() -> Sequence[int]:
    """The last forwards; the one before it runs a second lcore, where there is one."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        raise SystemExit("the benchmark needs two CPUs")
    return allowed[-2:]


def input_device(capture: Path, number: int = 0, loops: bool = True) -> str:
    return f"net_pcap{number},rx_pcap={capture},infinite_rx={int(loops)}"


OUTPUT_DEVICE = "net_null0,no-rx=1"
