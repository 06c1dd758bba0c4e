"""DPDK's own programs: testpmd, which looks nothing up, and l3fwd in its ACL and FIB modes."""

import shutil
import subprocess
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from .meter import OUTPUT_DEVICE, Contender, Field, Launch, Process, cpus, input_device, started
from .workload import ALL_PORTS, MAX_FRAMES, ROOT, Rule, Workload, read_rules

BURST = 64
MBUFS = MAX_FRAMES + 16384
EXAMPLES = Path("/usr/share/dpdk/examples")
L3FWD_HOME = ROOT / "build/peers"
L3FWD_EDITS = [
    # Virtual ports have no RSS or checksum offload to demand, and the looped capture needs a larger pool.
    ("main.c", "RTE_ETH_MQ_RX_RSS", "RTE_ETH_MQ_RX_NONE"),
    ("main.c", "RTE_ETH_RX_OFFLOAD_CHECKSUM", "0"),
    ("main.c", "(unsigned)8192", f"{MBUFS}U"),
    ("l3fwd.h", "MAX_PKT_BURST     32", f"MAX_PKT_BURST {BURST}"),
    ("l3fwd_fib.c", "config_ipv4.max_routes = (1 << 16)", "config_ipv4.max_routes = route_num_v4 + 1"),
]
# rte_acl's algorithms, each with the CPU's flag for it and the width of its vectors.
ACL_ALGORITHMS = {
    "scalar": ("fpu", 64),
    "sse": ("sse4_1", 128),
    "avx2": ("avx2", 256),
    "avx512x16": ("avx512bw", 256),
    "avx512x32": ("avx512bw", 512),
}
FIB_ALGORITHMS = {"scalar": ("fpu", 256), "avx512": ("avx512dq", 512)}
EAL_MEMORY = ["--no-pci", "--in-memory", "--single-file-segments"]


def usable(algorithms: dict[str, tuple[str, int]]) -> dict[str, int]:
    flags = Path("/proc/cpuinfo").read_text().split()
    return {name: width for name, (flag, width) in algorithms.items() if flag in flags}


def eal_arguments(capture: Path, *lcores: int, width: int = 512) -> list[str]:
    ports = ["--vdev", input_device(capture), "--vdev", OUTPUT_DEVICE]
    return ["-l", ",".join(map(str, lcores)), *EAL_MEMORY, f"--force-max-simd-bitwidth={width}", *ports, "--"]


def testpmd(capture: Path) -> Contender:
    options = ["--auto-start", "--no-flush-rx", f"--total-num-mbufs={MBUFS}", f"--burst={BURST}"]
    return lambda launch: started(
        launch.folder, *launch.command("dpdk-testpmd"), *eal_arguments(capture, *cpus()), *options
    )


def built_l3fwd() -> Path:
    """Debian ships l3fwd as source only."""
    source = L3FWD_HOME / "l3fwd"
    stamp = source / "edits"
    if not stamp.exists() or stamp.read_text() != repr(L3FWD_EDITS):
        shutil.rmtree(source, ignore_errors=True)
        shutil.copytree(EXAMPLES / "common", L3FWD_HOME / "common", dirs_exist_ok=True)
        shutil.copytree(EXAMPLES / "l3fwd", source)
        for name, old, new in L3FWD_EDITS:
            (source / name).write_text((source / name).read_text().replace(old, new))
        subprocess.run(["make", "--silent", "-C", source], check=True, stdout=subprocess.DEVNULL)
        stamp.write_text(repr(L3FWD_EDITS))
    return source / "build/l3fwd"


def l3fwd(capture: Path, width: int, ipv4: str, ipv6: str, *options: str) -> Contender:
    """`ipv4` and `ipv6` are the texts of its two tables."""
    program = built_l3fwd()

    def start(launch: Launch) -> AbstractContextManager[Process]:
        folder = launch.folder
        (folder / "ipv4").write_text(ipv4)
        (folder / "ipv6").write_text(ipv6)
        cpu = cpus()[-1]
        queues = ["-p", "0x3", f"--config=(0,0,{cpu}),(1,0,{cpu})", "--parse-ptype"]
        tables = [f"--rule_ipv4={folder / 'ipv4'}", f"--rule_ipv6={folder / 'ipv6'}"]
        arguments = [*eal_arguments(capture, cpu, width=width), *queues, *tables, *options]
        return started(folder, *launch.command(program), *arguments)

    return start


def l3fwd_line(rule: Rule) -> str:
    """A rule that routes to port 1."""
    ports = " ".join(f"{span[0]} : {span[-1]}" for span in (rule.sport, rule.dport))
    protocol = "0x0/0x0" if rule.protocol is None else f"{rule.protocol:#x}/0xff"
    return f"R{rule.src} {rule.dst} {ports} {protocol} 1\n"


def l3fwd_acl(workload: Workload) -> Field:
    """With each algorithm that the CPU can run."""

    def anything(prefix: str) -> str:
        return l3fwd_line(Rule(prefix, prefix, ALL_PORTS, ALL_PORTS, None))

    ipv4 = "".join(map(l3fwd_line, read_rules(workload.rules))) + anything("0.0.0.0/0")
    ipv6 = anything("0:0:0:0:0:0:0:0/0")
    return {
        f"l3fwd-acl, {name}": l3fwd(workload.capture, width, ipv4, ipv6, "--lookup=acl", f"--alg={name}")
        for name, width in usable(ACL_ALGORITHMS).items()
    }


def l3fwd_fib(capture: Path, prefixes: Sequence[str]) -> Field:
    ipv4 = "".join(f"R{prefix} 1\n" for prefix in prefixes)
    ipv6 = "R2001:db8:0:0:0:0:0:0/32 1\n"
    return {
        f"l3fwd-fib, {name}": l3fwd(capture, width, ipv4, ipv6, "--lookup=fib")
        for name, width in usable(FIB_ALGORITHMS).items()
    }
