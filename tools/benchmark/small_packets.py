"""Minimum-size UDP between two veths, under state and NAT, through Linux and through Sluice."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .hosts import FAR, Testbed, print_comparison, through_linux
from .meter import cpus
from .namespaces import Namespace, Router, port, wait_until

PORT_MAC = "02:00:00:00:00:01"
NFTABLES = """table ip bench {
    chain forward {
        type filter hook forward priority 0; policy drop
        ct state established,related accept
        iifname port0 accept
    }
    chain postrouting { type nat hook postrouting priority srcnat; oifname port1 masquerade; }
}
"""
GATEWAY: dict[str, Any] = {
    "rules": [{"state": ["established", "related"]}, {"in": "port0"}],
    "default_action": "drop",
    "nat": [{"out": "port1", "snat": "masquerade"}],
}
# The far host counts the packets at its interface, and then spends as little as it can on them.
SINK = "table ip sink { chain early { type filter hook prerouting priority raw; udp dport 9 drop; }\n}\n"


def linux(stack: ExitStack, steered: bool) -> Testbed:
    """Linux forwards on the sender's CPU, unless RPS steers the packets to the CPU of Sluice's worker."""
    testbed = through_linux(stack)
    testbed.middle.ip(f"link set port0 address {PORT_MAC}")
    testbed.middle.run("nft", "-f", "-", stdin=NFTABLES)
    if steered:
        steer = f"echo {1 << cpus()[-1]:x} >/sys/class/net/port0/queues/rx-0/rps_cpus"
        subprocess.run(["ip", "netns", "exec", testbed.middle.name, "sh", "-c", steer], check=True)
    return testbed


def sluice(stack: ExitStack, folder: Path, device: str) -> Testbed:
    middle = Namespace(stack)
    testbed = Testbed(middle, middle.add_host(0), middle.add_host(1))
    middle.ip(f"link set port0 address {PORT_MAC}")
    ports = [port(n, device.format(n=n)) for n in (0, 1)]
    Router(middle, folder, interfaces=ports, lcores={"workers": cpus()[-1:], "slow_path": []}, **GATEWAY)
    return testbed


class Flood:
    """testpmd sends 256 flows from the near host, as fast as one CPU can. It is stopped between its turns."""

    def __init__(self, testbed: Testbed, folder: Path) -> None:
        self.testbed = testbed
        testbed.wait_for_ping()
        testbed.far.run("nft", "-f", "-", stdin=SINK)
        eal = f"--no-huge --no-pci --no-shconf --no-telemetry -m 128 --lcores (0,1)@{cpus()[0]}"
        traffic = f"--txonly-multi-flow --txpkts 60 --tx-ip 198.19.0.1,{FAR} --eth-peer 0,{PORT_MAC}"
        mode = "--total-num-mbufs 4096 --forward-mode txonly"
        command = f"dpdk-testpmd {eal} --vdev net_af_packet0,iface=eth0 -- {mode} {traffic}"
        self.sender = testbed.near.start(folder, *command.split())
        wait_until(lambda: testbed.arrived() > 10_000, "the flood to arrive")
        self.sender.send_signal(signal.SIGSTOP)

    def turn(self) -> tuple[float, float]:
        """Millions of packets a second that arrive, and microseconds of all CPUs for each."""
        self.sender.send_signal(signal.SIGCONT)
        before = self.counts()
        time.sleep(1)
        packets, seconds, idle = (after - first for after, first in zip(self.counts(), before))
        self.sender.send_signal(signal.SIGSTOP)
        return packets / seconds / 1e6, (seconds * len(cpus()) - idle) / packets * 1e6

    def counts(self) -> tuple[int, float, float]:
        lines = dict(line.split(maxsplit=1) for line in Path("/proc/stat").read_text().splitlines())
        idle = sum(int(lines[f"cpu{cpu}"].split()[3]) for cpu in cpus()) / os.sysconf("SC_CLK_TCK")
        return self.testbed.arrived(), time.monotonic(), idle


def report(folder: Path, rounds: int = 7) -> None:
    with ExitStack() as stack:
        floods = {
            "Linux, RPS to the second CPU": Flood(linux(stack, steered=True), folder),
            "Linux, on the sender's CPU": Flood(linux(stack, steered=False), folder),
            "Sluice, linux:": Flood(sluice(stack, folder, "linux:port{n}"), folder),
            "Sluice, AF_XDP": Flood(sluice(stack, folder, "net_af_xdp{n},iface=port{n}"), folder),
        }
        turns = [[flood.turn() for flood in floods.values()] for _ in range(rounds)]
    columns = {
        name: [[reading[at] for reading in turn] for turn in turns]
        for at, name in enumerate(["Mpps", "CPU µs a packet"])
    }
    print_comparison("small packets, state and NAT", list(floods), columns)
