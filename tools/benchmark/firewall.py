"""What sets, per-packet rules and logging cost, each in front of the same short list of rules."""

import random
import socket
from pathlib import Path
from typing import Any

from .meter import Contender, Field
from .sluice_router import sluice
from .workload import Workload


def million_addresses(folder: Path) -> Path:
    draw = random.Random(1)
    path = folder / "million.txt"
    path.write_text("".join(f"{socket.inet_ntoa(draw.randbytes(4))}\n" for _ in range(1_000_000)))
    return path


def behind(load: Workload, rule: dict[str, Any], **sections: Any) -> Contender:
    return sluice(load.capture, rules=[rule, {"file": str(load.rules)}], **sections)


def firewall(folder: Path, load: Workload) -> Field:
    blocked = {"blocked": {"file": str(million_addresses(folder))}}
    return {
        "100 rules": sluice(load.capture, load.rules),
        "behind a million addresses": behind(load, {"src": "$blocked", "action": "drop"}, sets=blocked),
        "behind a tcp_flags rule": behind(load, {"tcp_flags": "syn,fin/syn,fin", "action": "drop"}),
        "behind a limit on every packet": behind(load, {"over_limit": "100Gbit/s", "action": "drop"}),
        "behind a rule that counts": behind(load, {"action": "continue"}),
        "every packet logged": sluice(load.capture, rules=[{"file": str(load.rules), "log": True}]),
    }
