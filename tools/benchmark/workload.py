"""The input that every contender gets: one capture to loop over, and one list of rules."""

import ipaddress
import os
import random
import re
import struct
import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SLUICE = Path(os.environ.get("SLUICE", ROOT / "build/sluice"))
MAX_FRAMES = 65536
ROUTER_MAC = "02:00:00:00:00:01"
ALL_PORTS = range(65536)
MILLION = 1_000_000
NAT_ADDRESS = ipaddress.IPv4Address("198.18.1.1")


@dataclass(frozen=True)
class Workload:
    capture: Path
    rules: Path
    opening: Path | None = None  # Is sent once, and opens connections.


@dataclass(frozen=True)
class Rule:
    src: str
    dst: str
    sport: range
    dport: range
    protocol: int | None


def read_rules(path: Path) -> Iterator[Rule]:
    """The rules of a ClassBench file."""
    for line in path.read_text().splitlines():
        if line.startswith("@"):
            src, dst, *fields = re.split(r"[\s:]+", line[1:])
            low_s, high_s, low_d, high_d = map(int, fields[:4])
            protocol, mask = (int(part, 16) for part in fields[4].split("/"))
            yield Rule(
                src, dst, range(low_s, high_s + 1), range(low_d, high_d + 1), protocol if mask else None
            )


def generated(folder: Path, name: str, rule_count: int, *options: str, packets: int = MAX_FRAMES) -> Workload:
    """Minimum-size frames from `sluice gen`, with the rules that they match."""
    made = Workload(folder / f"{name}.pcap", folder / f"{name}.rules")
    sizes = ["--packets", str(packets), "--rule-count", str(rule_count)]
    command = [str(SLUICE), "gen", str(made.capture), "--rules", str(made.rules), *sizes, *options]
    subprocess.run(command, check=True, capture_output=True)
    return made


def some_rules(folder: Path, rules: Path, count: int) -> Path:
    """Taken evenly from all over the file."""
    lines = [line for line in rules.read_text().splitlines(keepends=True) if line.startswith("@")]
    fewer = folder / f"{rules.stem}-{count}.rules"
    fewer.write_text("".join(lines[at * len(lines) // count] for at in range(min(count, len(lines)))))
    return fewer


def write_capture(path: Path, frames: Iterable[bytes]) -> Path:
    records = (struct.pack("<4I", 0, 0, len(frame), len(frame)) + frame for frame in frames)
    path.write_bytes(struct.pack("<I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path


def routable_frames(capture: Path) -> Iterator[bytes]:
    """The frames that a router would forward, as untagged Ethernet, padded where the capture cut them."""
    command = [str(SLUICE), "replay", str(capture), "--out", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as replay:
        assert replay.stdout is not None
        try:
            replay.stdout.read(24)
            while record := replay.stdout.read(16):
                captured, length = struct.unpack_from("<II", record, 8)
                frame = replay.stdout.read(captured)
                if length <= 1514:
                    yield bytes.fromhex(ROUTER_MAC.replace(":", "")) + frame[6:].ljust(length - 6, b"\0")
        finally:
            replay.kill()


def from_files(folder: Path, capture: Path, rules: Path) -> Workload:
    """A user's capture, in the one form that every contender's driver can loop over."""
    frames = list(islice(routable_frames(capture), MAX_FRAMES))
    if not frames:
        raise SystemExit(f"{capture}: no packet to forward; `sluice replay {capture}` says why")
    return Workload(write_capture(folder / f"given-{rules.stem}.pcap", frames), rules.resolve())


def generated_routes(folder: Path) -> Path:
    """As many IPv4 prefixes as the Internet has, most of them /24."""
    draw = random.Random(1)
    lengths = draw.choices([24, 23, 22, 21, 20, 19, 16], [60, 10, 12, 5, 5, 5, 3], k=1_000_000)
    prefixes = {(draw.randrange(1 << 24, 224 << 24) & -(1 << 32 - length), length) for length in lengths}
    table = folder / "routes.txt"
    table.write_text("".join(f"{ipaddress.IPv4Address(first)}/{length}\n" for first, length in prefixes))
    return table


def read_prefixes(table: Path) -> list[str]:
    """The IPv4 prefixes that the lines of a route file begin with."""
    prefixes = re.findall(r"^\d+\.\d+\.\d+\.\d+/\d+", table.read_text(errors="replace"), re.MULTILINE)
    if not prefixes:
        raise SystemExit(f"{table}: no line begins with an IPv4 prefix; if it is compressed, unpack it")
    return prefixes
