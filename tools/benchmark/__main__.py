"""Measures Sluice and its peers in turn, on virtual ports, and prints medians, spread and ratios."""

import argparse
import json
import statistics
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from . import suites, workload
from .meter import Field, Reading, measure

SUITES = ["peers", "variants", "cores", "patterns", "families", "rule-counts"]
Results = dict[str, list[Reading]]


def arguments() -> argparse.Namespace:
    example = "example: tools/bench peers cores --capture mine.pcap --rules mine.rules"
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__, epilog=example)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)} (default: peers)")
    parser.add_argument("--capture", type=Path, help="your traffic, of which the first 65,536 packets loop")
    parser.add_argument("--rules", type=Path, help="your IPv4 rules, in ClassBench form")
    parser.add_argument("--routes", type=Path, help="your routing table, for `variants`")
    parser.add_argument("--all-miss", action="store_true", help="generate traffic that no cache can help")
    parser.add_argument("--runs", type=int, default=5, help="starts of each contender (default: 5)")
    parser.add_argument("--seconds", type=float, default=1, help="of turns in a run (default: 1)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every reading here")
    options = parser.parse_args()
    for name in set(options.suites) - set(SUITES):
        parser.error(f"no suite {name!r}; choose from {', '.join(SUITES)}")
    for path in (options.capture, options.rules, options.routes):
        if path and not path.is_file():
            parser.error(f"{path}: no such file")
    if options.runs < 1 or options.seconds <= 0:
        parser.error("--runs and --seconds must be above zero")
    return options


def field_of(suite: str, options: argparse.Namespace, folder: Path) -> Field:
    if suite == "families":
        return suites.families(folder)
    if suite == "rule-counts":
        return suites.rule_counts(folder)
    load = workload.generated(folder, "generated", 10_000, *(["--all-miss"] if options.all_miss else []))
    load = workload.from_files(folder, options.capture or load.capture, options.rules or load.rules)
    if suite == "variants":
        return suites.variants(
            load, options.routes.resolve() if options.routes else workload.generated_routes(folder)
        )
    return {"peers": suites.peers, "cores": suites.cores, "patterns": suites.patterns}[suite](load)


def compete(field: Field, runs: int, seconds: float) -> Results:
    results: Results = {name: [] for name in field}
    for run in range(runs):
        print(f"run {run + 1} of {runs}", file=sys.stderr)
        for name, reading in measure(field, seconds).items():
            results[name].append(reading)
    return results


def table(suite: str, results: Results) -> str:
    rates = {name: [turn for run in runs for turn in run.mpps] for name, runs in results.items()}
    rivals = [name for name in results if name.startswith(("l3fwd", "Open vSwitch"))] or list(results)[:1]
    base = max(rivals, key=lambda name: statistics.median(rates[name]))
    lines = [f"{suite:34} {'Mpps':>6} {'spread':>13} {'ratio':>6} {'start s':>8} {'peak MiB':>9}"]
    for name, runs in results.items():
        ordered = sorted(rates[name])
        tenth = len(ordered) // 10
        spread = f"{ordered[tenth]:.1f} to {ordered[-1 - tenth]:.1f}"
        ratio = statistics.median(rate / other for rate, other in zip(rates[name], rates[base]) if other)
        start = statistics.median(run.start_seconds for run in runs)
        peak = max(run.peak_mib for run in runs)
        rate = statistics.median(ordered)
        lines.append(f"{name:34} {rate:6.2f} {spread:>13} {ratio:6.2f} {start:8.1f} {peak:9.0f}")
    note = f"Medians of all turns; the spread is their middle 80%. Ratios are to {base}, round by round."
    return "\n".join([*lines, note, ""])


def main() -> None:
    options = arguments()
    everything: dict[str, Results] = {}
    with tempfile.TemporaryDirectory(prefix="bench") as folder:
        for suite in options.suites or ["peers"]:
            everything[suite] = compete(field_of(suite, options, Path(folder)), options.runs, options.seconds)
            print(table(suite, everything[suite]), flush=True)
    if options.json:
        options.json.write_text(json.dumps(everything, default=asdict, indent=1))


if __name__ == "__main__":
    main()
