"""Runs one contender and counts its packets. All are counted alike: at the output port, by DPDK's telemetry."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .workload import MAX_FRAMES

Process = subprocess.Popen[bytes]
# Given an empty folder, starts a program that forwards into net_null ports, and stops it afterwards.
Contender = Callable[[Path], AbstractContextManager[Process]]

LONGEST_START = 300
WARM_UP = 0.5


@dataclass(frozen=True)
class Reading:
    mpps: float
    start_seconds: float
    peak_mib: float


def environment(folder: Path) -> dict[str, str]:
    """Keeps the sockets and files of DPDK, Sluice and Open vSwitch inside the folder."""
    names = ["RUNTIME_DIRECTORY", "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"]
    return dict(os.environ) | dict.fromkeys(names, str(folder))


@contextmanager
def started(folder: Path, *command: str | Path) -> Iterator[Process]:
    with open(folder / "log", "ab") as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment(folder))
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def packets_sent(folder: Path) -> int:
    """Zero until the program answers."""
    for path in folder.glob("dpdk/*/dpdk_telemetry.v2"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
            if link.connect_ex(str(path)) != 0:
                return 0
            link.recv(4096)

            def ask(query: str) -> Any:
                link.send(query.encode())
                return json.loads(link.recv(65536))[query.split(",")[0]] or {}

            # Only the output ports count. l3fwd and testpmd may also send to the capture's port.
            outputs = [port for port in ask("/ethdev/list") if "net_null" in ask(f"/ethdev/info,{port}").get("name", "")]
            return sum(ask(f"/ethdev/stats,{port}").get("opackets", 0) for port in outputs)
    return 0


def measure(contender: Contender, seconds: float) -> Reading:
    with tempfile.TemporaryDirectory(prefix="bench") as name:
        folder = Path(name)
        launched = time.monotonic()
        with contender(folder) as process:

            def wait_for(packets: int) -> None:
                while packets_sent(folder) < packets:
                    if process.poll() is not None or time.monotonic() - launched > LONGEST_START:
                        raise SystemExit(f"{process.args!r} does not forward:\n{(folder / 'log').read_text()[-2000:]}")
                    time.sleep(0.02)

            wait_for(1)
            start_seconds = time.monotonic() - launched
            wait_for(3 * MAX_FRAMES)  # Open vSwitch fills its caches slowly.
            time.sleep(WARM_UP)
            before, since = packets_sent(folder), time.monotonic()
            time.sleep(seconds)
            mpps = (packets_sent(folder) - before) / (time.monotonic() - since) / 1e6
            peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            return Reading(mpps, start_seconds, int(peak[0]) / 1024)


def cpus() -> Sequence[int]:
    """The last forwards; the one before it runs a second lcore, where there is one."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        raise SystemExit("the benchmark needs two CPUs")
    return allowed[-2:]


def input_device(capture: Path, number: int = 0) -> str:
    return f"net_pcap{number},rx_pcap={capture},infinite_rx=1"


OUTPUT_DEVICE = "net_null0,no-rx=1"
