"""Measures Sluice and its peers in turn, on virtual ports, and prints medians, spread and ratios."""

import argparse
import json
import random
import re
import signal
import statistics
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from . import baseline, huge_pages
from .meter import Field, is_peer, measure, measure_once
from .standings import Results, Standings, against_baseline, chart
from .suites import DEFAULT_SUITES, REPORTS, SUITES, Inputs


def arguments() -> argparse.Namespace:
    example = "example: tools/bench locality cores --trace mine.pcap --rules mine.rules"
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__, epilog=example)
    known = [*SUITES, *REPORTS, "virtual"]
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"{', '.join(known)} (default: the first six; `virtual` is all on virtual ports)",
    )
    parser.add_argument("--trace", type=Path, help="a capture whose order of flows the packets follow")
    parser.add_argument(
        "--capture", type=Path, help="from `peers` on: loop its first 65,536 packets as they are"
    )
    parser.add_argument(
        "--rules",
        type=Path,
        action="append",
        default=[],
        help="IPv4 rules in ClassBench form; may be repeated",
    )
    parser.add_argument("--routes", type=Path, help="a routing table, for `full-table` and `variants`")
    parser.add_argument(
        "--baseline",
        metavar="PROGRAM|COMMIT",
        help="another build of sluice, to run beside this one in each row",
    )
    parser.add_argument("--no-peers", action="store_true", help="leave out l3fwd, testpmd and Open vSwitch")
    parser.add_argument(
        "--skip",
        action="append",
        default=[],
        choices=list(SUITES),
        metavar="SUITE",
        help="leave it out of `virtual`; may be repeated",
    )
    parser.add_argument(
        "--all-miss", action="store_true", help="from `peers` on: traffic that no cache can help"
    )
    parser.add_argument("--runs", type=int, default=5, help="starts of each contender (default: 5)")
    parser.add_argument("--seconds", type=float, default=1, help="of turns in a run (default: 1)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every reading here")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="also draw the results here")
    options = parser.parse_args()
    for name in set(options.suites) - set(known):
        parser.error(f"no suite {name!r}; choose from {', '.join(known)}")
    # A capture that is to loop as it is has no place in the other suites.
    options.suites = options.suites or (["peers"] if options.capture or options.all_miss else DEFAULT_SUITES)
    if "baseline" in options.suites and not options.baseline:
        parser.error("the suite `baseline` needs --baseline, another build of sluice or a commit")
    virtual = [name for name in SUITES if name not in ("baseline", *options.skip)]
    options.suites = [each for name in options.suites for each in (virtual if name == "virtual" else [name])]
    for path in (options.trace, options.capture, *options.rules, options.routes):
        if path and not path.is_file():
            parser.error(f"{path}: no such file")
    if options.runs < 1 or options.seconds <= 0:
        parser.error("--runs and --seconds must be above zero")
    return options


def compete(field: Field, runs: int, seconds: float, loops: bool) -> Results:
    results: Results = {name: [] for name in field}
    for run in range(runs):
        print(f"run {run + 1} of {runs}", file=sys.stderr)
        for name, reading in (measure if loops else measure_once)(field, seconds, random.Random(run)).items():
            results[name].append(reading)
    return results


def run_suite(suite: str, inputs: Inputs, options: argparse.Namespace) -> dict[str, Results]:
    comparisons: dict[str, Results] = {}
    for name, field in SUITES[suite](inputs).items():
        title = f"{suite}, {name}" if name else suite
        if options.no_peers:
            field = {name: contender for name, contender in field.items() if not is_peer(name)}
        if inputs.baseline:
            field = baseline.with_baseline(field, inputs.baseline)
        comparisons[title] = compete(field, options.runs, options.seconds, loops=suite != "new-connections")
        print(Standings(comparisons[title]).table(title), flush=True)
    ratios = [ratio for results in comparisons.values() if (ratio := Standings(results).ratio_of("Sluice"))]
    if len(ratios) > 1 and not options.no_peers:
        mean = statistics.geometric_mean(ratios)
        print(f"{suite}: {mean:.2f} in the geometric mean, from {min(ratios):.2f} to {max(ratios):.2f}\n")
    return comparisons


def cpu_name() -> str:
    facts = dict(re.findall(r"^(.+?)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    return f"{facts['model name']}, family {facts['cpu family']}, model {facts['model']}"


def main() -> None:
    options = arguments()
    # So that the contenders are ended and the huge pages given back.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    print(f"{cpu_name()}\n")
    other_build = baseline.program_of(options.baseline) if options.baseline else None
    everything: dict[str, Results] = {}
    with huge_pages.reserved(), tempfile.TemporaryDirectory(prefix="bench") as folder:
        given = options.capture, options.trace, options.rules, options.routes, other_build
        inputs = Inputs(Path(folder), *given, options.all_miss)
        for suite in options.suites:
            if suite in REPORTS:
                REPORTS[suite](inputs)
            else:
                everything |= run_suite(suite, inputs, options)
    standings = {title: Standings(results) for title, results in everything.items()}
    if other_build and standings:
        print(against_baseline(standings))
    if options.json:
        options.json.write_text(json.dumps(everything, default=asdict, indent=1))
    if options.chart and everything:
        options.chart.write_text(chart(standings))


if __name__ == "__main__":
    main()
