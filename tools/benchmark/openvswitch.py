"""Open vSwitch on DPDK as a peer, with a database and sockets of its own."""

import ipaddress
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

from .dpdk_peers import EAL_MEMORY
from .meter import OUTPUT_DEVICE, Contender, Launch, Process, cpus, environment, input_device, started
from .workload import ALL_PORTS, NAT_ADDRESS, ROUTER_MAC, Rule, Workload, read_rules

SWITCH = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"
# It makes tap interfaces of fixed names, which would outlive it.
OWN_NETWORK = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() != 0 else [])]
ROUTE = f"actions=dec_ttl,mod_dl_src:{ROUTER_MAC},mod_dl_dst:02:00:00:00:00:bb,output:2"
# Its signature-match cache in place of the exact-match cache, which is faster for some traffic.
SIGNATURE_CACHE = ("smc-enable=true", "emc-insert-inv-prob=0")


def port_matches(field: str, ports: range) -> list[str]:
    """OpenFlow has masks but no ranges. Cutting a range into blocks is the same job as for addresses."""
    if ports == ALL_PORTS:
        return [""]
    blocks = ipaddress.summarize_address_range(
        ipaddress.IPv4Address(ports[0]), ipaddress.IPv4Address(ports[-1])
    )
    return [f",{field}={int(block.network_address)}/{int(block.netmask) & 0xFFFF}" for block in blocks]


def matches(rule: Rule) -> Iterator[str]:
    has_ports = rule.sport != ALL_PORTS or rule.dport != ALL_PORTS
    if has_ports:
        protocols = [f",nw_proto={number}" for number in (6, 17) if rule.protocol in (None, number)]
    else:
        protocols = ["" if rule.protocol is None else f",nw_proto={rule.protocol}"]
    for parts in product(protocols, port_matches("tp_src", rule.sport), port_matches("tp_dst", rule.dport)):
        yield f"ip,nw_src={rule.src},nw_dst={rule.dst}{''.join(parts)}"


def flow_table(rules: Path, tracks: bool) -> str:
    """With `tracks`, only the packets of new connections go through the rules."""
    table, route = (
        ("table=2,", ROUTE.replace("=", f"=ct(commit,nat(src={NAT_ADDRESS})),", 1)) if tracks else ("", ROUTE)
    )
    ranked = enumerate(read_rules(rules))
    flows = [
        f"{table}priority={65535 - rank},{match},{route}" for rank, rule in ranked for match in matches(rule)
    ]
    flows.append(f"{table}priority=0,ip,{route}")
    if tracks:
        flows += [
            "ip,actions=ct(table=1,nat)",
            f"table=1,ip,ct_state=+trk-new,{ROUTE}",
            "table=1,ip,ct_state=+trk+new,actions=goto_table:2",
        ]
    return "\n".join(flows) + "\n"


def openvswitch(workload: Workload, *settings: str, tracks: bool = False, loops: bool = True) -> Contender:
    flows = flow_table(workload.rules, tracks)
    other, worker = cpus()
    dpdk = ["dpdk-init=true", f"dpdk-lcore-mask={1 << other:x}", f"pmd-cpu-mask={1 << worker:x}"]
    dpdk.append(f'dpdk-extra="{" ".join(EAL_MEMORY)}"')

    @contextmanager
    def start(launch: Launch) -> Iterator[Process]:
        folder = launch.folder

        def call(*command: str | Path) -> None:
            done = subprocess.run(
                command, env=environment(folder), capture_output=True, text=True, timeout=120
            )
            if done.returncode != 0:
                raise SystemExit(f"{command[0]} failed: {done.stderr}{(folder / 'log').read_text()[-2000:]}")

        def add_port(number: int, device: str) -> None:
            columns = ["type=dpdk", f"ofport_request={number}", f"options:dpdk-devargs={device}"]
            call(
                "ovs-vsctl",
                "add-port",
                "bench",
                f"port{number}",
                "--",
                "set",
                "Interface",
                f"port{number}",
                *columns,
            )

        (folder / "flows").write_text(flows)
        call("ovsdb-tool", "create")
        with started(folder, "ovsdb-server", f"--remote=punix:{folder}/db.sock"):
            options = [f"other_config:{setting}" for setting in (*dpdk, *settings)]
            call("ovs-vsctl", "--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *options)
            with started(folder, *OWN_NETWORK, *launch.command(SWITCH)) as switch:
                call(
                    "ovs-vsctl",
                    "add-br",
                    "bench",
                    "--",
                    "set",
                    "Bridge",
                    "bench",
                    "datapath_type=netdev",
                    "fail_mode=secure",
                )
                call("ovs-ofctl", "add-flows", "bench", folder / "flows")
                add_port(2, OUTPUT_DEVICE)
                add_port(1, input_device(workload.capture, loops=loops))
                if workload.opening:
                    add_port(3, input_device(workload.opening, 1, loops=False))
                yield switch

    return start
