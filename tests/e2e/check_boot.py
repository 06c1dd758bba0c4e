"""A Debian guest boots under systemd, with the package, FRR and keepalived set up as the manual says.

It needs the guest's root file system, so pytest does not collect this file.
`tools/check-release boot` runs it.
"""

import re
import subprocess

import pytest
from conftest import ROOT
from daemons import Bird
from guest import WITH_IOMMU, Shell, start_qemu
from harness import eventually

pytestmark = [pytest.mark.root, pytest.mark.qemu]

GUEST_ROOT = ROOT / "build-guest-root"
CONFIG = "/etc/sluice/sluice.yaml"
UNITS = "sluice@router frr keepalived"
VIRTUAL_GATEWAY, BEHIND_OSPF = "198.18.0.254", "203.0.113.1"


def block(page, start):
    """The one block of a page of the manual that starts with these words."""
    blocks = re.findall(r"^```\w+\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)
    [found] = [text for text in blocks if text.startswith(start)]
    return found


def make_disk(path):
    files = {
        CONFIG: block("routing.md", "interfaces:"),
        "/etc/frr/frr.conf": block("routing.md", "router ospf"),
        "/etc/keepalived/keepalived.conf": block("routing.md", "vrrp_instance"),
        "/etc/systemd/system/frr.service.d/override.conf": block("routing.md", "[Unit]"),
        "/etc/systemd/system/keepalived.service.d/override.conf": block("routing.md", "[Unit]"),
        "/etc/systemd/system/sluice@router.service.d/override.conf": block("installing.md", "[Unit]"),
    }
    for name, text in files.items():
        (GUEST_ROOT / name[1:]).parent.mkdir(exist_ok=True)
        (GUEST_ROOT / name[1:]).write_text(text)
    for commands in (block("installing.md", "echo "), block("routing.md", "sed ")):
        subprocess.run(["chroot", GUEST_ROOT, "sh", "-ec", commands], check=True)
    subprocess.run(["mkfs.ext4", "-q", "-d", GUEST_ROOT, path, "4G"], check=True)


def test_it_routes_after_a_boot_and_obeys_systemctl(network, tmp_path):
    lan, wan = network.add_host("lan", cable=False), network.add_host("wan", cable=False)
    make_disk(tmp_path / "disk")
    options = [
        *WITH_IOMMU.split(),
        *Shell.OPTIONS.split(),
        "-m",
        "4G",
        "-drive",
        "file=disk,format=raw,if=virtio",
    ]
    options += ["-kernel", GUEST_ROOT / "vmlinuz", "-initrd", GUEST_ROOT / "initrd.img"]
    # The manual's config has 0000:03:00.0 and eth1, the second NIC.
    nics = {"virtio-net-pci,bus=port3,iommu_platform=on": wan, "virtio-net-pci,bus=port4": lan}
    start_qemu(network, nics, options, "root=/dev/vda rw net.ifnames=0 systemd.debug_shell=ttyS1")
    lan.ip(f"route replace default via {VIRTUAL_GATEWAY}")
    wan.ip("route delete default", f"address add {BEHIND_OSPF}/32 dev lo")
    ospf = 'protocol ospf { ipv4 { export all; }; area 0 { interface "eth0" { priority 0; }; }; }'
    Bird(network, wan, wan.address[4], ospf)
    shell = Shell(network)
    network.cleanup.callback(lambda: print(shell.run("journalctl --no-pager -b | tail -n 150")))

    def routes():
        """This takes keepalived's address, and a route by OSPF in each direction."""
        return " 1 received" in lan.run(f"ping -n -c 1 -W 1 {BEHIND_OSPF}", check=False)

    def unit(name):
        return shell.run(f"systemctl show --value --property {name} sluice@router").strip()

    # The shell is not used until the hosts reach each other.
    eventually(routes, "the hosts to reach each other", timeout=900)
    lan.send_over_tcp(wan, BEHIND_OSPF, 1_000_000)
    assert shell.run("systemctl is-system-running --wait") == "running\n"
    assert "ordering cycle" not in shell.run("journalctl --no-pager -b _PID=1")
    assert shell.run(f"systemctl show --value --property NRestarts {UNITS}").split() == ["0"] * 3

    process = unit("MainPID")
    shell.run(f"cp {CONFIG} /root/good; echo 'rules: [{{proto: icmp, action: drop}}]' >>{CONFIG}")
    shell.run("systemctl reload sluice@router")
    assert not routes()
    shell.run(f"echo 'mistake: 1' >>{CONFIG}; systemctl reload sluice@router", status=1)
    shell.run(f"cp /root/good {CONFIG}; systemctl reload sluice@router")
    lan.ping(BEHIND_OSPF)
    assert unit("MainPID") == process

    shell.run("systemctl restart sluice@router; sluice status")
    assert unit("MainPID") != process
    eventually(routes, "routing after the restart", timeout=300)

    shell.run("systemctl stop sluice@router")
    assert (unit("ActiveState"), unit("Result")) == ("inactive", "success") and not routes()

    shell.run(f"echo 'mistake: 1' >>{CONFIG}; systemctl start sluice@router", status=1)
    shell.run("sleep 5")  # Several times RestartSec.
    assert [unit(name) for name in ("ActiveState", "ExecMainStatus", "NRestarts")] == ["failed", "2", "0"]
