"""Which contenders meet in each comparison."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from . import connections, defences, denied, edge, hosts, routing, small_packets, traffic, workload
from .dpdk_peers import l3fwd_acl, l3fwd_fib, testpmd
from .firewall import firewall
from .meter import Field, cpus, launched_with
from .openvswitch import SIGNATURE_CACHE, openvswitch
from .sluice_router import capturing, sluice
from .topologies import topologies
from .workload import Workload, generated

# Each comparison of a suite, by what sets it apart from the others.
Suite = dict[str, Field]


@dataclass
class Inputs:
    """What the user gave. The rest is generated when it is first needed."""

    folder: Path
    capture: Path | None
    trace: Path | None
    given_rules: list[Path]
    given_routes: Path | None
    baseline: Path | None
    all_miss: bool

    @cached_property
    def synthetic(self) -> Workload:
        return generated(self.folder, "generated", 10_000, packets=450_000)

    @cached_property
    def rule_files(self) -> list[Path]:
        return [path.resolve() for path in self.given_rules] or [self.synthetic.rules]

    @cached_property
    def route_file(self) -> Path:
        return self.given_routes.resolve() if self.given_routes else workload.generated_routes(self.folder)

    @cached_property
    def order(self) -> traffic.FlowOrder:
        return traffic.flows_in(self.trace or self.synthetic.capture)

    def drawn_from(self, rules: Path, order: traffic.FlowOrder) -> Workload:
        path = self.folder / f"{len(list(self.folder.iterdir()))}.pcap"
        return Workload(traffic.capture(path, order, traffic.matching(workload.read_rules(rules))), rules)

    @cached_property
    def load(self) -> Workload:
        """For the suites that have one comparison."""
        if self.capture:
            return workload.from_files(self.folder, self.capture, self.rule_files[0])
        return self.drawn_from(self.rule_files[0], traffic.ALL_MISS if self.all_miss else self.order)


def against_l3fwd_acl(inputs: Inputs, rule_files: list[Path], order: traffic.FlowOrder) -> Suite:
    loads = {rules.stem: inputs.drawn_from(rules, order) for rules in rule_files}
    return {
        name: l3fwd_acl(load) | {"Sluice": sluice(load.capture, load.rules)} for name, load in loads.items()
    }


def short_lists(inputs: Inputs) -> Suite:
    short = [workload.some_rules(inputs.folder, rules, 100) for rules in inputs.rule_files]
    return against_l3fwd_acl(inputs, short, inputs.order)


def full_table(inputs: Inputs) -> Suite:
    prefixes = workload.read_prefixes(inputs.route_file)
    capture = traffic.capture(inputs.folder / "routed.pcap", inputs.order, traffic.towards(prefixes))
    return {"": l3fwd_fib(capture, prefixes) | {"Sluice": sluice(capture, route_file=inputs.route_file)}}


def firewalls(inputs: Inputs) -> Suite:
    short = workload.some_rules(inputs.folder, inputs.rule_files[0], 100)
    orders = {"real locality": inputs.order, "all misses": traffic.ALL_MISS}
    return {name: firewall(inputs.folder, inputs.drawn_from(short, order)) for name, order in orders.items()}


def flood_defences(inputs: Inputs) -> Suite:
    short = workload.some_rules(inputs.folder, inputs.rule_files[0], 100)
    return defences.comparisons(inputs.folder, inputs.drawn_from(short, inputs.order))


def peers(load: Workload) -> Field:
    return l3fwd_acl(load) | {
        "Open vSwitch, exact-match cache": openvswitch(load),
        "Open vSwitch, signature cache": openvswitch(load, *SIGNATURE_CACHE),
        "testpmd, no look-up": testpmd(load.capture),
        "Sluice": sluice(load.capture, load.rules),
        "Sluice, cache off": sluice(load.capture, load.rules, cache={"policy": "none"}),
    }


def stock_port(load: Workload) -> Field:
    """On net_pcap as DPDK ships it, to show what the lean port changes."""
    field = l3fwd_acl(load) | {
        "testpmd, no look-up": testpmd(load.capture),
        "Sluice": sluice(load.capture, load.rules),
    }
    return {name: launched_with(contender, lean_port=False) for name, contender in field.items()}


def twice(load: Workload) -> Field:
    """The second start shows how much of a difference from the baseline is noise."""
    return dict.fromkeys(["Sluice", "Sluice again"], sluice(load.capture, load.rules))


def variants(load: Workload, route_file: Path) -> Field:
    caches = {
        "Sluice": {"entries": 2048},
        "digest only": {"entries": 2048, "verify": False},
        "lru": {"entries": 2048, "policy": "lru"},
        "lru, digest only": {"entries": 2048, "policy": "lru", "verify": False},
        "4 KiB": {"size": "4KiB"},
        "2 KiB": {"size": "2KiB"},
    }
    field = {name: sluice(load.capture, load.rules, cache=cache) for name, cache in caches.items()}
    return field | {"full routing table": sluice(load.capture, load.rules, route_file=route_file)}


def cores(load: Workload) -> Field:
    """A virtual machine's CPUs can differ in speed, so the lone worker runs on each."""
    other, worker = cpus()
    plans = {
        "one worker": ([worker], []),
        "one worker, on the other CPU": ([other], []),
        "one worker, one slow-path lcore": ([worker], [other]),
    }
    field = {
        name: sluice(load.capture, load.rules, lcores={"workers": workers, "slow_path": slow, "idle": "poll"})
        for name, (workers, slow) in plans.items()
    }
    return field | {"two workers, two ports": sluice(load.capture, load.rules, ports=2)}


def features(load: Workload) -> Field:
    """These cost little, so a second plain Sluice shows how much of a difference is noise."""
    # The patterns come first, for a silent source, so every flow is tested and none inspected.
    header = {"proto": "tcp", "src": "198.19.255.1", "action": "drop"}
    payload = [header | {"payload": rf"(?i)host: site{number}\.example"} for number in range(1000)]
    shadows = {"entries": 2048, "compare": ["lru", "sp", "hpc"]}
    return {
        "Sluice": sluice(load.capture, load.rules),
        "Sluice again": sluice(load.capture, load.rules),
        "a capture of no packet, by host": capturing(sluice(load.capture, load.rules), "host 198.19.255.1"),
        "a capture of no packet, by port": capturing(sluice(load.capture, load.rules), "sctp port 9"),
        "three shadows": sluice(load.capture, load.rules, cache=shadows),
        "1,000 patterns, no flow inspected": sluice(
            load.capture, rules=[*payload, {"file": str(load.rules)}]
        ),
    }


def families(folder: Path) -> Field:
    """ClassBench rules are IPv4, so here both families get the same rules on ports alone."""
    rules = [{"proto": ["tcp", "udp"], "dport": port} for port in range(1, 1001)]
    options: dict[str, list[str]] = {"IPv4": [], "IPv6": ["--ipv6", "1"]}
    return {
        name: sluice(generated(folder, name, 1000, *more).capture, rules=rules)
        for name, more in options.items()
    }


def rule_counts(folder: Path) -> Field:
    loads = {count: generated(folder, str(count), count) for count in (100, 1000, 10_000, 50_000)}
    return {f"{count:,} rules": sluice(load.capture, load.rules) for count, load in loads.items()}


SUITES: dict[str, Callable[[Inputs], Suite]] = {
    "locality": lambda inputs: against_l3fwd_acl(inputs, inputs.rule_files, inputs.order),
    "busy-link": lambda inputs: against_l3fwd_acl(inputs, inputs.rule_files, traffic.busy_link(inputs.order)),
    "all-miss": lambda inputs: against_l3fwd_acl(inputs, inputs.rule_files, traffic.ALL_MISS),
    "short-lists": short_lists,
    "full-table": full_table,
    "topologies": lambda inputs: {"": topologies(inputs.folder, inputs.order)},
    "peers": lambda inputs: {"": peers(inputs.load)},
    "stock-port": lambda inputs: {"": stock_port(inputs.load)},
    "variants": lambda inputs: {"": variants(inputs.load, inputs.route_file)},
    "firewall": firewalls,
    "defences": flood_defences,
    "state-cost": lambda inputs: {
        "": connections.state_cost(inputs.folder, inputs.order, inputs.rule_files[0])
    },
    "connections": lambda inputs: connections.established(inputs.folder, inputs.order, inputs.rule_files[0]),
    "new-connections": lambda inputs: {"": connections.opening(inputs.folder, inputs.rule_files[0])},
    "linux-table": lambda inputs: {
        "": connections.linux_table(inputs.folder, inputs.order, inputs.rule_files[0])
    },
    "denied": lambda inputs: denied.floods(inputs.folder, inputs.order, inputs.rule_files[0]),
    "route-changes": lambda inputs: {"": routing.changes(inputs.folder, inputs.order, inputs.route_file)},
    "edge": lambda inputs: {"": edge.contenders(inputs.folder, inputs.order)},
    "cores": lambda inputs: {"": cores(inputs.load)},
    "features": lambda inputs: {"": features(inputs.load)},
    "families": lambda inputs: {"": families(inputs.folder)},
    "rule-counts": lambda inputs: {"": rule_counts(inputs.folder)},
    "baseline": lambda inputs: {"": twice(inputs.load)},
}
# These run between Linux hosts, and each prints a report of its own.
REPORTS: dict[str, Callable[[Inputs], None]] = {
    "hosts": lambda inputs: hosts.report(inputs.folder, inputs.rule_files[0], inputs.baseline),
    "small-packets": lambda inputs: small_packets.report(inputs.folder),
    "bgp": lambda inputs: routing.report_bgp(inputs.folder),
}
DEFAULT_SUITES = list(SUITES)[:6]
