"""Ordinary topologies, all under the same traffic and 1,000 rules on ports."""

from pathlib import Path
from typing import Any

from . import traffic
from .meter import OUTPUT_DEVICE, Field
from .sluice_router import NEIGHBOR_MAC, sluice

HOSTS = [f"203.0.113.{number}" for number in range(2, 252)]
IPV6_FRAME_BYTES = 74


def port_rules(drop_every_other: bool = False) -> list[dict[str, Any]]:
    return [
        {"proto": "tcp", "dport": port, "action": "drop" if drop_every_other and port % 2 else "forward"}
        for port in range(1, 1001)
    ]


def neighbors(addresses: list[str]) -> list[dict[str, str]]:
    return [{"address": address, "mac": NEIGHBOR_MAC} for address in addresses]


def topologies(folder: Path, order: traffic.FlowOrder) -> Field:
    headers = traffic.towards([f"{host}/32" for host in HOSTS])
    capture = traffic.capture(folder / "to-hosts.pcap", order, headers)
    ipv6_capture = traffic.capture(folder / "to-ipv6-hosts.pcap", order, headers, ipv6=True)
    padded_capture = traffic.capture(folder / "padded.pcap", order, headers, padded_to=IPV6_FRAME_BYTES)
    rules = port_rules()
    port = {"name": "out", "device": OUTPUT_DEVICE}
    addresses = ["198.18.1.1/24", "2001:2:0:1::1/64"]
    four_ports = [
        {"name": f"out{n}", "device": f"net_null{n},no-rx=1", "addresses": [f"198.18.{n}.1/24"]}
        for n in range(4)
    ]
    return {
        "one port, one gateway": sluice(capture, rules=rules),
        "a VLAN on the way out": sluice(
            capture,
            rules=rules,
            outputs=[port, {"name": "tagged", "parent": "out", "vlan": 7, "addresses": addresses}],
        ),
        "250 hosts on the link": sluice(
            capture,
            rules=rules,
            outputs=[port | {"addresses": ["203.0.113.1/24"]}],
            neighbors=neighbors(HOSTS),
            routes=[],
        ),
        "four output ports": sluice(
            capture,
            rules=rules,
            outputs=four_ports,
            neighbors=neighbors([f"198.18.{n}.2" for n in range(4)]),
            routes=[{"prefix": f"203.0.113.{64 * n}/26", "via": f"198.18.{n}.2"} for n in range(4)],
        ),
        "half the packets dropped": sluice(capture, rules=port_rules(drop_every_other=True)),
        "IPv6": sluice(ipv6_capture, rules=rules),
        "IPv4, in frames as long as IPv6's": sluice(padded_capture, rules=rules),
    }
