"""DPDK's own programs: testpmd, which looks nothing up, and l3fwd in its ACL mode."""

import shutil
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path

from .meter import OUTPUT_DEVICE, Contender, Process, cpus, input_device, started
from .workload import ALL_PORTS, MAX_FRAMES, ROOT, Rule, Workload, read_rules

MBUFS = MAX_FRAMES + 16384
EXAMPLES = Path("/usr/share/dpdk/examples")
L3FWD_HOME = ROOT / "build/peers"
# Virtual ports have no RSS or checksum offload to demand, and the looped capture needs a larger pool.
L3FWD_EDITS = {
    "RTE_ETH_MQ_RX_RSS": "RTE_ETH_MQ_RX_NONE",
    "RTE_ETH_RX_OFFLOAD_CHECKSUM": "0",
    "(unsigned)8192": f"{MBUFS}U",
}


def eal_memory() -> list[str]:
    """Sluice takes huge pages where enough are free, so the peers get them whenever there are any."""
    meminfo = Path("/proc/meminfo").read_text().split()
    if int(meminfo[meminfo.index("HugePages_Free:") + 1]) > 0:
        return ["--no-pci", "--in-memory"]
    return ["--no-pci", "--no-huge", "--legacy-mem", "-m", "3072"]


def eal_arguments(workload: Workload, *lcores: int) -> list[str]:
    ports = ["--vdev", input_device(workload.capture), "--vdev", OUTPUT_DEVICE]
    return ["-l", ",".join(map(str, lcores)), *eal_memory(), *ports, "--"]


def testpmd(workload: Workload) -> Contender:
    options = ["--auto-start", "--no-flush-rx", "--total-num-mbufs", str(MBUFS)]
    return lambda folder: started(folder, "dpdk-testpmd", *eal_arguments(workload, *cpus()), *options)


def built_l3fwd() -> Path:
    """Debian ships l3fwd as source only."""
    source = L3FWD_HOME / "l3fwd"
    if not (source / "build/l3fwd").exists():
        shutil.copytree(EXAMPLES / "common", L3FWD_HOME / "common", dirs_exist_ok=True)
        shutil.copytree(EXAMPLES / "l3fwd", source, dirs_exist_ok=True)
        text = (source / "main.c").read_text()
        for old, new in L3FWD_EDITS.items():
            text = text.replace(old, new)
        (source / "main.c").write_text(text)
        subprocess.run(["make", "--silent", "-C", source], check=True, stdout=subprocess.DEVNULL)
    return source / "build/l3fwd"


def l3fwd_line(rule: Rule) -> str:
    """A rule that routes to port 1."""
    ports = " ".join(f"{span[0]} : {span[-1]}" for span in (rule.sport, rule.dport))
    protocol = "0x0/0x0" if rule.protocol is None else f"{rule.protocol:#x}/0xff"
    return f"R{rule.src} {rule.dst} {ports} {protocol} 1\n"


def l3fwd_acl(workload: Workload) -> Contender:
    program = built_l3fwd()

    def anything(prefix: str) -> Rule:
        return Rule(prefix, prefix, ALL_PORTS, ALL_PORTS, None)

    def start(folder: Path) -> AbstractContextManager[Process]:
        (folder / "ipv4").write_text(
            "".join(map(l3fwd_line, [*read_rules(workload.rules), anything("0.0.0.0/0")]))
        )
        (folder / "ipv6").write_text(l3fwd_line(anything("0:0:0:0:0:0:0:0/0")))
        cpu = cpus()[-1]
        queues = ["-p", "0x3", f"--config=(0,0,{cpu}),(1,0,{cpu})", "--parse-ptype"]
        rules = ["--lookup=acl", f"--rule_ipv4={folder / 'ipv4'}", f"--rule_ipv6={folder / 'ipv6'}"]
        return started(folder, program, *eal_arguments(workload, cpu), *queues, *rules)

    return start
