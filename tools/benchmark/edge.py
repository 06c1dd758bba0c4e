"""config/edge.yaml on virtual ports, with an office's traffic. It needs root, for the namespace."""

import json
import random
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from . import traffic
from .meter import OUTPUT_DEVICE, Contender, Field, Launch, Process, cpus, input_device, started
from .namespaces import Namespace, status_of, wait_until
from .sluice_router import NEIGHBOR_MAC, sluice
from .traffic import TCP, UDP, Header
from .workload import MAX_FRAMES, ROOT, ROUTER_MAC, write_capture

PROVIDER = ["198.18.1.2", "198.18.1.3"]
PREFIXES = [f"198.19.{n}.0/24" for n in range(256)]
# By VLAN: its share of the flows.
VLANS = {0: 90, 10: 8, 20: 2}


def office_traffic(order: traffic.FlowOrder) -> Iterator[bytes]:
    """From the office's hosts, phones and guests to PREFIXES."""
    draw = random.Random(1)
    frames: dict[Hashable, bytes] = {}
    for flow in order[:MAX_FRAMES]:
        if flow not in frames:
            [vlan] = draw.choices(list(VLANS), list(VLANS.values()))
            source = int(IPv4Address(f"198.18.{vlan}.{draw.randrange(20, 250)}"))
            header = Header(
                source, traffic.host_in(draw.choice(PREFIXES), draw), draw.randrange(1024, 65536), 443, TCP
            )
            frame = (replace(header, protocol=UDP) if vlan == 10 else header).frame(ipv6=False)
            frames[flow] = frame[:12] + (b"\x81\0\0" + bytes([vlan]) if vlan else b"") + frame[12:]
        yield frames[flow]


def write_blocklist(folder: Path, seed: int) -> None:
    """Ten thousand networks, and a hundredth of the hosts that the office talks to."""
    draw = random.Random(seed)
    lines = [f"10.{draw.randrange(256)}.{draw.randrange(256)}.0/24\n" for _ in range(10_000)]
    lines += [f"198.19.{draw.randrange(256)}.{draw.randrange(256)}\n" for _ in range(650)]
    (folder / "edge-blocked.txt").write_text("".join(lines))


def write_config(folder: Path, capture: Path, netns: str, **sections: Any) -> Path:
    """The example as it stands, but for its devices and namespace."""
    text = (ROOT / "config/edge.yaml").read_text()
    text = text.replace('"linux:eth1"', f'"{input_device(capture)}", mac: "{ROUTER_MAC}"')
    text = text.replace("linux:eth2", OUTPUT_DEVICE).replace("netns: edge", f"netns: {netns}")
    sections = {
        "neighbors": [{"address": address, "mac": NEIGHBOR_MAC} for address in PROVIDER],
        "control": {"socket": "control.sock"},
    } | sections
    (folder / "edge.yaml").write_text(
        text + "".join(f"{key}: {json.dumps(value)}\n" for key, value in sections.items())
    )
    return folder / "edge.yaml"


def edge(capture: Path) -> Contender:
    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        folder = launch.folder
        with ExitStack() as stack:
            linux = Namespace(stack)
            write_blocklist(folder, seed=0)
            lcores = {"workers": cpus()[-1:], "slow_path": [], "idle": "poll"}
            config = write_config(folder, capture, linux.name, lcores=lcores, cache={"entries": 2048})
            router = stack.enter_context(started(folder, *launch.command(launch.sluice), "run", "-c", config))
            wait_until(lambda: status_of(folder / "control.sock", router), "the router to start")
            linux.ip(*(f"route add {prefix} via {PROVIDER[0]}" for prefix in PREFIXES))
            yield router

    return start


def contenders(folder: Path, order: traffic.FlowOrder) -> Field:
    frames = list(office_traffic(order))
    untagged = (frame[:12] + frame[16:] if frame[12] == 0x81 else frame for frame in frames)
    return {
        "one route, no rule, no VLAN": sluice(write_capture(folder / "untagged.pcap", untagged)),
        "config/edge.yaml": edge(write_capture(folder / "office.pcap", frames)),
    }
