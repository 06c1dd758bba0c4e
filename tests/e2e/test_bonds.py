"""Bonds of `linux:` members, and in QEMU a bond of PCI NICs and a WireGuard tunnel with Debian's kernel."""

import contextlib
import json
import re
import select
import shutil
import socket
import subprocess
import threading
import time

import pytest
from guest import Shell, boot
from harness import TWO_WORKERS, assert_balanced, eventually
from scapy.contrib.lacp import LACP, SlowProtocol
from scapy.layers.l2 import Ether

pytestmark = pytest.mark.root
MEMBERS = ["member0", "member1"]
SLOW_PROTOCOLS, RARP, SHORT_TIMEOUT = 0x8809, 0x8035, 0x02


def add_bond(network, **keys):
    """Returns a host whose eth0 is a bridge, with the ports port0 and port1 cabled to the bond's members."""
    host = network.add_host("core", cable=False)
    del network.interfaces[-1]["device"]
    network.interfaces[-1] |= {"bond": [f"linux:{name}" for name in MEMBERS]} | keys
    host.ip("link add eth0 type bridge mcast_snooping 0")
    for number, name in enumerate(MEMBERS):
        network.middle.ip(f"link add {name} up type veth peer name port{number} netns {host.path}")
        host.ip(
            f"link set port{number} master eth0 up", f"link set port{number} type bridge_slave isolated on"
        )
    host.bring_up()
    return host


def members_in_use(router):
    states = dict(re.findall(r"member linux:(\w+) is (in|out of) use", router.log()))
    return [name for name in MEMBERS if states.get(name) == "in"]


def listen(host, port, protocol):
    wire = host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
    wire.bind((port, protocol))
    return wire


def test_active_backup_fails_over_and_tells_the_switch(network):
    core, lan = add_bond(network, bond_mode="active-backup"), network.add_host("lan")
    router = network.start(lcores=TWO_WORKERS)
    mac = network.middle.link(MEMBERS[0])["address"]
    for failed, other in ((0, 1), (1, 0)):
        eventually(lambda: members_in_use(router) == [MEMBERS[failed]], "the active member")
        assert "DUP" not in core.run(f"ping -n -c 3 -i 0.05 -w 30 {lan.address[4]}")
        core.send_over_tcp(lan, lan.address[6], 500_000)
        with listen(core, "eth0", RARP) as wire:
            core.ip(f"link set port{failed} down")
            while Ether(wire.recv(2048)).src != mac:
                pass
        assert f"{mac} dev port{other}" in core.run("bridge fdb show")
        lan.send_over_tcp(core, core.address[4], 500_000)
        core.ip(f"link set port{failed} up")
    assert "warning: DPDK" not in router.log()
    core.ip("link set port0 down", "link set port1 down")
    eventually(lambda: router.log().rfind("core: link down") > router.log().rfind("core: link up"), "no link")


class Partner(threading.Thread):
    """The switch's end of LACP. It agrees with each LACPDU, and repeats itself each second if asked to."""

    def __init__(self, host):
        super().__init__()
        self.wires = [listen(host, f"port{number}", SLOW_PROTOCOLS) for number in range(2)]
        self.silent, self.is_done = set(), False

    def answer(self, number, heard):
        fields = ["system_priority", "system", "key", "port_priority", "port_number", "state"]
        pdu = LACP(
            actor_system="02:00:00:00:aa:01", actor_key=1, actor_port_number=number + 1, actor_state=0x3F
        )
        for field in fields:
            setattr(pdu, f"partner_{field}", getattr(heard, f"actor_{field}"))
        return bytes(Ether(src="02:00:00:00:aa:01", dst="01:80:c2:00:00:02") / SlowProtocol() / pdu)

    def run(self):
        heard, due = {}, time.monotonic()
        while not self.is_done:
            for wire in select.select(self.wires, [], [], 0.05)[0]:
                heard[self.wires.index(wire)] = Ether(wire.recv(2048))[LACP]
            if time.monotonic() < due:
                continue
            due = time.monotonic() + 0.5
            for number, pdu in heard.items():
                if number not in self.silent and pdu.actor_state & SHORT_TIMEOUT:
                    self.wires[number].send(self.answer(number, pdu))

    def close(self):
        self.is_done = True
        self.join()


def test_lacp_outlasts_a_flood_that_crowds_out_every_lacpdu(network):
    core = add_bond(network)
    partner = network.cleanup.enter_context(contextlib.closing(Partner(core)))
    partner.start()
    router = network.start()
    eventually(lambda: members_in_use(router) == MEMBERS, "LACP")

    partner.silent = {0}
    frame = bytes(Ether(src=core.mac, dst="02:00:00:00:aa:02", type=0x88B5)) + bytes(46)
    for _ in range(50):
        for _ in range(500):
            partner.wires[0].send(frame)
        time.sleep(0.1)
    assert "out of use" not in router.log()
    eventually(lambda: members_in_use(router) == MEMBERS[1:], "the silent member to leave")
    partner.silent = set()
    eventually(lambda: members_in_use(router) == MEMBERS, "the member to return")


GUEST = """
echo 256 >/proc/sys/vm/nr_hugepages
for device in /sys/bus/pci/devices/0000:00:1[01].0; do
    basename $device >$device/driver/unbind
    echo uio_pci_generic >$device/driver_override
    basename $device >/sys/bus/pci/drivers_probe
done
export IP=/usr/bin/ip  # The shell would prefer busybox's.
$IP link add lan up type veth peer name host
$IP -batch - <<END
netns add far
netns add lan
netns add router
link set host netns lan
link set eth2 netns far name port0
link set eth3 netns far name port1
END
$IP -n lan -batch - <<END
link set host up
address add 198.18.0.2/24 dev host
route add default via 198.18.0.1
END
$IP -n far -batch - <<END
link add bond0 type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4
link set port0 master bond0
link set port1 master bond0
link set bond0 up
address add 198.18.1.2/24 dev bond0
route add default via 198.18.1.1
END
./sluice run -c router.yaml --json --duration 600 >summary 2>log &
echo $! >pid
setsid sh -i </dev/ttyS1 >/dev/ttyS1 2>&1
"""
# Each pair of NICs is joined by a hub, so the router's end keeps its carrier whatever Linux's end does.
# LACP needs a known speed and duplex.
CABLES = " ".join(
    f"-netdev hubport,id=end{slot},hubid={slot % 2} "
    f"-device virtio-net-pci,addr=1{slot},netdev=end{slot},speed=1000,duplex=full,romfile="
    for slot in range(4)
)
WIREGUARD = """
$IP -n router link add wg0 type wireguard
$IP netns exec router /usr/bin/wg set wg0 private-key router.key \\
    peer {far} allowed-ips 198.19.0.0/16 endpoint 198.18.1.2:51820
$IP -n router address add 198.19.0.1/24 dev wg0
$IP -n router link set wg0 up
"""
FAR_SITE = """
$IP -n far link add wg0 type wireguard
$IP netns exec far /usr/bin/wg set wg0 private-key far.key listen-port 51820 \\
    peer {router} allowed-ips 0.0.0.0/0
$IP -n far address add 198.19.0.2/24 dev wg0
$IP -n far link set wg0 up
"""
FLOOD = """
cd /proc/net/pktgen
for port in port0 port1; do
    echo add_device $port >kpktgend_0
    for setting in 'count 0' 'dst 198.18.0.2' 'dst_mac 02:00:00:00:01:01' \\
        'src_min 198.18.1.2' 'udp_dst_min 7000' 'udp_dst_max 7000'; do echo $setting >$port; done
done
timeout -s INT 5 sh -c 'echo start >pgctrl'
"""


def make_key(folder, name):
    """Saves a WireGuard private key, and returns the public one."""
    private = subprocess.run(["wg", "genkey"], capture_output=True, check=True).stdout
    (folder / f"{name}.key").write_bytes(private)
    return (
        subprocess.run(["wg", "pubkey"], input=private, capture_output=True, check=True)
        .stdout.decode()
        .strip()
    )


@pytest.mark.qemu
def test_lacp_and_wireguard_with_debians_kernel(network, tmp_path):
    if not shutil.which("wg"):
        pytest.skip("needs wireguard-tools")
    bond = {"bond": ["0000:00:10.0", "0000:00:11.0"], "mac": "02:00:00:00:01:01"}
    config = {
        "interfaces": [
            {"name": "lan", "device": "linux:lan", "addresses": "198.18.0.1/24"},
            {"name": "core", "addresses": "198.18.1.1/24"} | bond,
            {"name": "vpn", "device": "kernel:wg0", "tcp_mss": "auto"},
        ],
        "kernel": {"netns": "router", "connections": False},
        "nat": [{"out": "vpn", "snat": "masquerade"}],
        "rules": [{"state": ["established", "related"]}, {"in": "lan"}, {"name": "rest", "action": "drop"}],
        "lcores": {"workers": [1], "slow_path": []},
    }
    (tmp_path / "router.yaml").write_text(json.dumps(config))
    keys = {name: make_key(tmp_path, name) for name in ("router", "far")}
    for name, script in {"wireguard": WIREGUARD, "far-site": FAR_SITE}.items():
        (tmp_path / name).write_text(script.format(**keys))
    (tmp_path / "flood").write_text(FLOOD)
    boot(network, GUEST, {}, f"{CABLES} {Shell.OPTIONS}")
    shell = Shell(network)

    def log():
        text = shell.run("cat log", status=None)  # The guest's writes take up to 5 s to reach the host.
        assert "error" not in text, text
        return text

    def reaches(address):
        answer = shell.run(f"$IP netns exec lan ping -c 1 -W 1 {address}", status=None)
        assert "DUP" not in answer
        return "1 packets received" in answer

    def sent_by_router():
        """How many frames each of Linux's two ports has received."""
        table = shell.run("$IP netns exec far cat /proc/net/dev")
        return [int(re.search(rf"port{number}: *\d+ +(\d+)", table)[1]) for number in range(2)]

    eventually(lambda: log().count("is in use") == 2, "LACP", timeout=300, pause=0.5)
    eventually(lambda: reaches("198.18.1.2"), "an answer through the bond")
    before = sent_by_router()
    shell.run("$IP netns exec lan sh -c 'for port in $(seq 40); do nc 198.18.1.2 $port; done'", status=None)
    assert all(now - was >= 8 for now, was in zip(sent_by_router(), before))

    shell.run("sh -e far-site")
    for _ in range(2):
        shell.run("sh -e wireguard")
        eventually(lambda: reaches("198.19.0.2"), "an answer through WireGuard")
        shell.run("($IP netns exec far nc -l -p 80 -e head -c 200000 /busybox &); sleep 0.5")
        fetch = "$IP netns exec lan nc 198.19.0.2 80 -e sh -c 'cat >/tmp/fetched'"
        shell.run(f"{fetch}; head -c 200000 /busybox | cmp - /tmp/fetched")
        assert "0 packets received" in shell.run("$IP netns exec far ping -c 1 -W 1 198.19.0.1", status=1)
        shell.run("$IP -n router link delete wg0")

    time.sleep(4)  # Linux gives up on a member after three idle seconds without an LACPDU.
    shell.run("$IP netns exec far sh flood", status=None)
    assert "out of use" not in log()
    assert shell.run("$IP netns exec far cat /proc/net/bonding/bond0").count("port state: 63") == 4

    for number in range(2):
        shell.run(f"$IP -n far link set port{number} down")
        eventually(lambda: f"00:1{number}.0 is out of use" in log(), "the member to leave", timeout=5)
        eventually(lambda: reaches("198.18.1.2"), "an answer through the other member", timeout=5)
        shell.run(f"$IP -n far link set port{number} up")
        eventually(lambda: log().count("is in use") == 3 + number, "the member to return")

    shell.run("kill $(cat pid)")
    summary = json.loads(eventually(lambda: (tmp_path / "summary").read_text(), "the router to stop"))
    assert_balanced(summary)
    assert summary["packets"]["dropped"] > 1000
