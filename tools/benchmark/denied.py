"""Floods that a rule denies, against the same rules with and without `state`."""

import random
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path

from . import traffic
from .meter import Field
from .sluice_router import sluice
from .traffic import UDP, Header
from .workload import MAX_FRAMES, read_rules, write_capture

VICTIM, VICTIM_PORT = IPv4Address("203.0.113.1"), 1900
SENDERS = "198.19.0.0/16"
ONE_ALLOWED_IN = 8
# The number of flows in each flood. None gives each packet a source address and port of its own.
FLOODS = {"one flow": 1, "100 flows": 100, "spoofed sources": None}


def flooded(order: traffic.FlowOrder, rules: Path, flows: int | None) -> Iterator[bytes]:
    """Seven packets in eight belong to the flood. The eighth follows `order`, and matches one of `rules`."""
    draw, allowed = random.Random(1), traffic.matching(read_rules(rules))

    def denied_frame() -> bytes:
        source, sport = traffic.host_in(SENDERS, draw), draw.randrange(1024, 65536)
        return Header(source, int(VICTIM), sport, VICTIM_PORT, UDP).frame(ipv6=False)

    order = order[: MAX_FRAMES // ONE_ALLOWED_IN]
    frames = {flow: allowed(draw).frame(ipv6=False) for flow in dict.fromkeys(order)}
    flood = [denied_frame() for _ in range(flows or 0)]
    for flow in order:
        yield frames[flow]
        for _ in range(ONE_ALLOWED_IN - 1):
            yield draw.choice(flood) if flood else denied_frame()


def floods(folder: Path, order: traffic.FlowOrder, rules: Path) -> dict[str, Field]:
    deny = {"proto": "udp", "dst": str(VICTIM), "dport": VICTIM_PORT, "action": "drop"}
    stateless = [deny, {"file": str(rules)}]
    comparisons = {}
    for name, flows in FLOODS.items():
        capture = write_capture(folder / f"denied-{flows}.pcap", flooded(order, rules, flows))
        comparisons[name] = {
            "without state": sluice(capture, rules=stateless),
            "with state": sluice(capture, rules=[{"state": ["established", "related"]}, *stateless]),
        }
    return comparisons
