"""The router on QEMU's Intel 82576, with DPDK's igb drivers on vfio-pci.

Debian 12's QEMU lacks this NIC, so pytest does not collect this file. `tools/check-release igb` runs it.
"""

import json
import random
import socket
from functools import reduce
from ipaddress import IPv4Address
from operator import xor

import pytest
from guest import WITH_IOMMU, Shell, boot
from harness import assert_balanced, eventually

pytestmark = [pytest.mark.root, pytest.mark.qemu]

# The key of Microsoft's RSS specification.
RSS_KEY = 0x6D5A56DA255B0EC24167253D43A38FB0D0CA2BCBAE7B30B477CB2DA38030F20C6A42B73BBEAC01FA
SCRIPT = """
echo 400 >/proc/sys/vm/nr_hugepages
cat >/tools/bind-vfio <<'END'
#!/tools/sh
echo $1 >/sys/bus/pci/devices/$1/driver/unbind
echo vfio-pci >/sys/bus/pci/devices/$1/driver_override
echo $1 >/sys/bus/pci/drivers_probe
END
chmod +x /tools/bind-vfio
setsid sh -i </dev/ttyS1 >/dev/ttyS1 2>&1
"""


class Guest:
    """A guest with the NICs 0000:01:00.0 and 0000:02:00.0, which lead to the hosts `lan` and `wan`."""

    def __init__(self, network):
        self.network = network
        self.lan = network.add_host("lan", "0000:01:00.0", cable=False)
        self.wan = network.add_host("wan", "0000:02:00.0", cable=False)
        nics = {"igb,bus=port1": self.lan, "igb,bus=port2": self.wan}
        boot(network, SCRIPT, nics, f"{WITH_IOMMU} {Shell.OPTIONS}")
        self.shell = Shell(network)

    def start(self, **config):
        """Returns when the router forwards."""
        interfaces = self.network.interfaces
        for interface in interfaces:
            self.shell.run(f"bind-vfio {interface['device']}")
        config |= {
            "interfaces": interfaces,
            "lcores": {"workers": [0, 1], "slow_path": [], "spread": "never"},
        }
        (self.network.folder / "router.yaml").write_text(json.dumps(config))
        self.shell.run("./sluice run -c router.yaml --json --duration 900 >summary 2>log & true")
        self.wait_for_log("forwarding, with")
        # Until both links are up, a ping gets an ICMP error and gives up.
        ping = f"ping -n -c 1 -W 1 {self.wan.address[4]}"
        eventually(lambda: " 1 received" in self.lan.run(ping, check=False), "the links to come up")

    def wait_for_log(self, text):
        eventually(lambda: text in self.shell.run("cat log; kill -0 $!"), repr(text), timeout=300)

    def status(self):
        return json.loads(self.shell.run("./sluice status --json"))

    def stop(self):
        self.shell.run("kill $!; wait $!")
        assert_balanced(json.loads(self.shell.run("cat summary")))

    def send(self, flows, rounds=1):
        """Sends a UDP packet of each flow in each round, and returns how each worker's counts grew."""
        before = self.status()["workers"]
        with self.lan.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as sender:
            with self.wan.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as receiver:
                for flow in flows * rounds:
                    packet = flow.to_bytes(12) + b"\0\x08\0\0"  # The length, and no checksum.
                    sender.sendto(packet[8:], (str(IPv4Address(packet[4:8])), 0))
                    assert receiver.recv(100)[12:] == packet
        after = self.status()["workers"]
        return [{key: new[key] - old[key] for key in ("packets", "hits")} for old, new in zip(before, after)]


@pytest.fixture
def guest(network):
    yield Guest(network)
    for name in ("console", "log"):
        print(*(path.read_text(errors="replace") for path in network.folder.glob(name)))


def toeplitz(flow):
    """A flow is the 96 bits that the NIC hashes: source, destination, source port and destination port."""
    return reduce(xor, (RSS_KEY >> (193 + bit) & 0xFFFFFFFF for bit in range(96) if flow >> bit & 1), 0)


def flows_with_one_hash(first, count):
    """The hash is linear, so Gaussian elimination finds changes to the low 48 bits that do not alter it."""
    flows, pivots = [first], {}
    for change in (1 << bit for bit in range(48)):
        while (top := toeplitz(change).bit_length()) in pivots:
            change ^= pivots[top]
        if top:
            pivots[top] = change
        else:
            flows += [flow ^ change for flow in flows[: count - len(flows)]]
    assert len(flows) == count and {toeplitz(flow) for flow in flows} == {toeplitz(first)}
    return flows


def test_the_nics_hash_chooses_the_worker_and_the_cache_set(guest):
    guest.wan.ip("route add local 198.19.0.0/16 dev lo")
    guest.start(routes=[{"prefix": "198.19.0.0/16", "via": guest.wan.address[4]}], cache={"policy": "lru"})
    subnets = int(IPv4Address(guest.lan.address[4])) << 64 | int(IPv4Address("198.19.0.0")) << 32
    draw = random.Random(1)
    flows = [subnets | draw.getrandbits(48) for _ in range(400)]

    for queue in (0, 1):
        chosen = [flow for flow in flows if toeplitz(flow) % 2 == queue][:128]
        workers = guest.send(chosen, rounds=4)
        # The slack is for the hosts' own ARP, MLD and neighbour discovery.
        assert workers[queue]["packets"] >= 4 * 128 and workers[1 - queue]["packets"] < 20
        assert workers[queue]["hits"] >= 3 * 128

    # These flows push each other out of one set. Under a hash made in software they would all fit.
    workers = guest.send(flows_with_one_hash(subnets | draw.getrandbits(48), 128), rounds=4)
    assert sum(worker["hits"] for worker in workers) < 20
    guest.stop()


def test_state_and_nat_hold_when_replies_come_to_the_other_worker(guest):
    lan, wan = guest.lan, guest.wan
    guest.start(
        nat=[{"out": "wan", "src": "198.18.0.0/24", "snat": "masquerade"}],
        rules=[{"state": ["established", "related"]}, {"in": "lan"}],
        default_action="drop",
    )
    crossings = 0
    with wan.udp(4, 5000) as server:
        for port in range(4000, 4064):
            with lan.udp(4, port) as client:
                client.sendto(b"request", server.getsockname())
                peer = server.recvfrom(100)[1]
                assert peer[0] == wan.gateway[4]
                server.sendto(b"reply", peer)
                assert client.recvfrom(100) == (b"reply", server.getsockname())
                request, reply = (client.getsockname(), server.getsockname()), (server.getsockname(), peer)
                crossings += queue_of(*request) != queue_of(*reply)
        assert crossings >= 16
        server.sendto(b"unasked", (lan.address[4], 4000))
        eventually(lambda: guest.status()["drops"]["default_action"] == 1, "the unasked packet's drop")
    for version in (4, 6):
        lan.send_over_tcp(wan, wan.address[version], 1_000_000)
    assert all(worker["packets"] > 32 for worker in guest.status()["workers"])
    guest.stop()


def queue_of(source, destination):
    addresses = int(IPv4Address(source[0])) << 32 | int(IPv4Address(destination[0]))
    return toeplitz(addresses << 32 | source[1] << 16 | destination[1]) % 2


def test_a_virtual_function_routes_ipv4_and_ipv6(guest):
    """A reset of the PF cannot be tested here, since the emulated VF gets no interrupt for it."""
    lan, wan, shell = guest.lan, guest.wan, guest.shell
    physical = "/sys/bus/pci/devices/0000:01:00.0"
    shell.run(f"echo 1 >{physical}/sriov_numvfs")
    name = shell.run(f"ls {physical}/net").strip()
    shell.run(f"ip link set {name} up")
    virtual = shell.run(f"basename $(readlink {physical}/virtfn0)").strip()
    guest.network.interfaces[0] |= {"device": virtual, "mac": "02:00:00:00:00:01"}
    guest.start()
    # QEMU ignores a VF's all-multicast mode, so no neighbour solicitation reaches the router.
    lan.ip(f"neighbor replace {lan.gateway[6]} lladdr 02:00:00:00:00:01 dev eth0")
    for version in (4, 6):
        assert "ttl=63" in lan.ping(wan.address[version])
        wan.send_over_tcp(lan, lan.address[version], 200_000)
    guest.stop()
