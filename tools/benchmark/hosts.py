"""Between two Linux hosts: Sluice on `linux:`, tap and vhost ports, beside Linux's own forwarding."""

import json
import re
import statistics
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .meter import Process, cpus
from .namespaces import Namespace, Router, port, wait_until
from .workload import ALL_PORTS, SLUICE, Rule, read_rules

FAR = "198.18.1.2"


@dataclass
class Testbed:
    """Two hosts, with a server on the far one, and whatever forwards between them."""

    middle: Namespace
    near: Namespace
    far: Namespace
    routers: list[Process] = field(default_factory=list)

    def wait_for_ping(self) -> None:
        self.near.run("sh", "-c", f"for _ in $(seq 30); do ping -c 1 -W 1 {FAR} && break; done")

    def tcp_gbits(self) -> float:
        return float(self.iperf()["sum_received"]["bits_per_second"]) / 1e9

    def small_kpps(self) -> float:
        """Minimum-size UDP that reaches the far host's interface."""
        before = self.arrived()
        self.iperf("--udp", "--bitrate", "0", "--length", "18")
        return (self.arrived() - before) / 1e3

    def iperf(self, *options: str) -> Any:
        wait_until(lambda: self.far.run("ss", "-Hlt", "sport", "5201"), "iperf3 to listen")
        return json.loads(self.near.run("iperf3", "--json", "--time", "1", "--client", FAR, *options))["end"]

    def arrived(self) -> int:
        return int(
            json.loads(self.far.run("ip", "-json", "-stats", "link", "show", "eth0"))[0]["stats64"]["rx"][
                "packets"
            ]
        )

    def ping_ms(self) -> float:
        output = self.near.run("ping", "-c", "10", "-i", "0.1", FAR)
        return statistics.median(map(float, re.findall(r"time=([\d.]+)", output)))

    def idle_percent(self) -> float:
        """Of one CPU, over all the routers' threads."""

        def run_time() -> int:
            tasks = (task for router in self.routers for task in Path(f"/proc/{router.pid}/task").iterdir())
            return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks)

        before = run_time()
        time.sleep(1)
        return (run_time() - before) / 1e7


def nft_line(rule: Rule) -> str:
    words = [f"ip saddr {rule.src} ip daddr {rule.dst}"]
    if rule.protocol is not None:
        words.append(f"meta l4proto {rule.protocol}")
    for name, ports in (("sport", rule.sport), ("dport", rule.dport)):
        if ports != ALL_PORTS:
            words.append(f"th {name} {ports[0]}" + (f"-{ports[-1]}" if len(ports) > 1 else ""))
    return " ".join(words) + " accept\n"


def through_linux(stack: ExitStack, rules: Path | None = None) -> Testbed:
    middle = Namespace(stack)
    testbed = Testbed(middle, middle.add_host(0), middle.add_host(1))
    middle.ip(*(f"address add 198.18.{n}.1/24 dev port{n}" for n in (0, 1)))
    middle.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
    if rules:
        chain = "type filter hook forward priority 0;\n" + "".join(map(nft_line, read_rules(rules)))
        middle.run("nft", "-f", "-", stdin=f"table ip bench {{ chain rules {{ {chain} }}\n}}\n")
    return testbed


def through_veths(
    stack: ExitStack, folder: Path, program: Path = SLUICE, gso: bool = True, **config: Any
) -> Testbed:
    middle = Namespace(stack)
    testbed = Testbed(middle, middle.add_host(0), middle.add_host(1))
    ports = [port(n) | ({} if gso else {"gso": False}) for n in (0, 1)]
    testbed.routers.append(Router(middle, folder, program, interfaces=ports, **config).process)
    return testbed


def through_taps(stack: ExitStack, folder: Path, program: Path = SLUICE) -> Testbed:
    middle = Namespace(stack)
    router = Router(
        middle, folder, program, interfaces=[port(n, f"net_tap{n},iface=port{n}") for n in (0, 1)]
    )
    return Testbed(middle, middle.add_host(0, on_tap=True), middle.add_host(1, on_tap=True), [router.process])


def through_vhost(stack: ExitStack, folder: Path, program: Path = SLUICE) -> Testbed:
    """A second router, on virtio-user, stands for the guest."""
    middles = [Namespace(stack), Namespace(stack)]
    testbed = Testbed(middles[0], middles[0].add_host(0), middles[1].add_host(1))
    socket = folder / f"{middles[0].name}.vhost"
    for n, device in enumerate(
        [f"net_vhost0,iface={socket}", f"net_virtio_user0,path={socket},queue_size=1024"]
    ):
        link = {"name": "link", "device": device, "addresses": [f"198.18.9.{n + 1}/24"]}
        routes = [{"prefix": "0.0.0.0/0", "via": f"198.18.9.{2 - n}"}]
        lcores = {"workers": [cpus()[n]]}
        testbed.routers.append(
            Router(
                middles[n], folder, program, interfaces=[port(n), link], routes=routes, lcores=lcores
            ).process
        )
    return testbed


def compare(
    title: str,
    testbeds: dict[str, Testbed],
    measures: Mapping[str, Callable[[Testbed], float]],
    folder: Path,
    rounds: int,
) -> None:
    for testbed in testbeds.values():
        testbed.far.start(folder, "iperf3", "--server")
        testbed.wait_for_ping()
    columns = {
        name: [[measure(testbed) for testbed in testbeds.values()] for _ in range(rounds)]
        for name, measure in measures.items()
    }
    print_comparison(title, list(testbeds), columns)


def print_comparison(title: str, rows: list[str], columns: dict[str, list[list[float]]]) -> None:
    """Each column has, for each round, a reading for each row."""
    print(f"{title:34}" + "".join(f"{name:>18}" for name in columns))
    for at, name in enumerate(rows):
        cells = (
            cell([turn[at] for turn in turns], [turn[0] for turn in turns]) for turns in columns.values()
        )
        print(f"{name:34}" + "".join(f"{each:>18}" for each in cells))
    print("Medians, and in brackets the ratio to the first row, round by round.\n", flush=True)


def cell(readings: list[float], first_rows: list[float]) -> str:
    ratios = [reading / first for reading, first in zip(readings, first_rows) if first]
    return f"{statistics.median(readings):.3g}" + (f" ({statistics.median(ratios):.2f})" if ratios else "")


def report(folder: Path, rules: Path, baseline: Path | None, rounds: int = 7) -> None:
    with ExitStack() as stack:
        testbeds = {
            "Linux": through_linux(stack),
            "Sluice, veth": through_veths(stack, folder),
            "Sluice, veth, gso: false": through_veths(stack, folder, gso=False),
            "Sluice, tap": through_taps(stack, folder),
            "Sluice, vhost": through_vhost(stack, folder),
        }
        if baseline:
            testbeds["baseline, veth"] = through_veths(stack, folder, baseline.resolve())
            testbeds["baseline, tap"] = through_taps(stack, folder, baseline.resolve())
            testbeds["baseline, vhost"] = through_vhost(stack, folder, baseline.resolve())
        measures = {
            "TCP, Gbit/s": Testbed.tcp_gbits,
            "idle ping, ms": Testbed.ping_ms,
            "idle CPU, %": Testbed.idle_percent,
        }
        compare("hosts", testbeds, measures, folder, rounds)
    with ExitStack() as stack:
        testbeds = {
            "nftables": through_linux(stack, rules),
            "Sluice": through_veths(stack, folder, rules=[{"file": str(rules)}]),
            "Linux, no rules": through_linux(stack),
        }
        compare(
            f"hosts, {rules.stem}",
            testbeds,
            {"small UDP, kpps": Testbed.small_kpps, "TCP, Gbit/s": Testbed.tcp_gbits},
            folder,
            rounds,
        )
