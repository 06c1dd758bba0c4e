"""State and masquerade: with traffic both ways, with a million connections open, and opening them."""

import random
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import traffic
from .meter import OUTPUT_DEVICE, Contender, Field, Launch, Process
from .namespaces import Namespace, status_of, wait_until
from .openvswitch import SIGNATURE_CACHE, openvswitch
from .sluice_router import NEIGHBOR_MAC, sluice
from .traffic import Header
from .workload import MAX_FRAMES, MILLION, NAT_ADDRESS, Workload, read_rules, write_capture


def both_ways(order: traffic.FlowOrder, rules: Path) -> Iterator[bytes]:
    """Each flow becomes a connection with a source port of its own. Every third packet is a reply."""
    draw, source = random.Random(1), traffic.matching(read_rules(rules))
    headers: dict[Hashable, Header] = {}
    counts: dict[Hashable, int] = {}
    for flow in order[:MAX_FRAMES]:
        if flow not in headers:
            headers[flow] = replace(source(draw), sport=1024 + len(headers) % 64512)
        counts[flow] = counts.get(flow, 0) + 1
        out = headers[flow]
        back = Header(out.dst, int(NAT_ADDRESS), out.dport, out.sport, out.protocol)
        yield (back if counts[flow] % 3 == 2 else out).frame(ipv6=False)


def gateway(load: Workload) -> dict[str, Any]:
    return {
        "rules": [{"state": ["established", "related"]}, {"file": str(load.rules)}],
        "nat": [{"out": "out", "snat": "masquerade"}],
        "conntrack": {"max": MILLION + MAX_FRAMES},
    }


def contenders(load: Workload, loops: bool = True) -> Field:
    return {
        "Open vSwitch, exact-match cache": openvswitch(load, tracks=True, loops=loops),
        "Open vSwitch, signature cache": openvswitch(load, *SIGNATURE_CACHE, tracks=True, loops=loops),
        "Sluice": sluice(load.capture, opening=load.opening, loops=loops, **gateway(load)),
    }


def stateless(load: Workload, **sections: Any) -> Contender:
    """On another subnet, so that it forwards the replies too."""
    return sluice(
        load.capture,
        load.rules,
        outputs=[{"name": "out", "device": OUTPUT_DEVICE, "addresses": ["198.18.9.1/24"]}],
        neighbors=[{"address": "198.18.9.2", "mac": NEIGHBOR_MAC}],
        routes=[{"prefix": "0.0.0.0/0", "via": "198.18.9.2"}],
        **sections,
    )


def state_cost(folder: Path, order: traffic.FlowOrder, rules: Path) -> Field:
    """The second row shows what state costs, and the last two what the cache gains."""
    load = Workload(write_capture(folder / "both-ways.pcap", both_ways(order, rules)), rules)
    return {
        "state and masquerade": sluice(load.capture, **gateway(load)),
        "stateless": stateless(load),
        "state, policy: none": sluice(load.capture, cache={"policy": "none"}, **gateway(load)),
        "stateless, policy: none": stateless(load, cache={"policy": "none"}),
    }


def million_openings(folder: Path, rules: Path) -> Path:
    path = folder / "million.pcap"
    if not path.exists():
        draw, source = random.Random(2), traffic.matching(read_rules(rules))
        some = [source(draw) for _ in range(MILLION // 50)]
        headers = (replace(header, sport=1024 + draw.randrange(64512)) for _ in range(50) for header in some)
        write_capture(path, (header.frame(ipv6=False) for header in headers))
    return path


def established(folder: Path, order: traffic.FlowOrder, rules: Path) -> dict[str, Field]:
    load = Workload(write_capture(folder / "both-ways.pcap", both_ways(order, rules)), rules)
    spread = traffic.capture(folder / "spread.pcap", traffic.ALL_MISS, traffic.matching(read_rules(rules)))
    return {
        "real locality": contenders(load),
        "a million open, all misses": contenders(Workload(spread, rules, million_openings(folder, rules))),
    }


def opening(folder: Path, rules: Path) -> Field:
    return contenders(Workload(million_openings(folder, rules), rules), loops=False)


def beside_linux(load: Workload, in_step: bool) -> Contender:
    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        with ExitStack() as stack:
            kernel = {"netns": Namespace(stack).name, "connections": in_step}
            router = stack.enter_context(sluice(load.capture, kernel=kernel, **gateway(load))(launch))

            def is_ready() -> bool:
                status = status_of(launch.folder / "control.sock", router)
                return bool(status and (status["kernel"]["connections"] or not in_step))

            wait_until(is_ready, "the connections to be in Linux's table")
            yield router

    return start


def linux_table(folder: Path, order: traffic.FlowOrder, rules: Path) -> Field:
    load = Workload(write_capture(folder / "both-ways.pcap", both_ways(order, rules)), rules)
    return {
        "Linux's table left alone": beside_linux(load, in_step=False),
        "the same again": beside_linux(load, in_step=False),
        "Linux's table in step": beside_linux(load, in_step=True),
    }
