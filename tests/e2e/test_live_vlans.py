"""A reload adds, removes and changes VLANs, MTUs and MACs."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import TWO_WORKERS, eventually
from trunk import add_vlan_host

pytestmark = pytest.mark.root


def vlan(name, tag, subnet=None):
    subnet = subnet or tag
    addresses = [f"198.18.{subnet}.1/24", f"2001:db8:{subnet}::1/64"]
    return {"name": name, "parent": "lan", "vlan": tag, "addresses": addresses}


class Trunk:
    """A router whose port `lan` carries the VLANs that the last reload named."""

    def __init__(self, network, with_linux, *vlans):
        self.network, self.lan, self.wan = network, network.add_host("lan"), network.add_host("wan")
        self.linux = network.add_namespace()
        self.config = {"lcores": TWO_WORKERS} | ({"kernel": {"netns": self.linux.path}} if with_linux else {})
        self.router = network.start(interfaces=[*network.interfaces, *vlans], **self.config)

    def reload(self, *vlans, options=(), **config):
        # The VLANs come first, so that every port has another place in the file than it had.
        self.router.write_config({"interfaces": [*vlans, *self.network.interfaces]} | self.config | config)
        done = self.router.ask("reload", *options)
        assert done.returncode == 0, done.stderr
        return done.stdout


def answers(host, address):
    return " 1 received" in host.run(f"ping -n -c 1 -W 0.3 {address}", check=False)


@pytest.mark.parametrize("with_linux", [False, True])
def test_one_vlan_loses_nothing_while_another_comes_and_goes(network, with_linux):
    steady = vlan("steady", 7)
    net = Trunk(network, with_linux, steady)
    stayer, guest = (add_vlan_host(network, net.lan, tag) for tag in (7, 8))
    stayer.ping(net.wan.address[4])
    with stayer.udp(4) as sender, net.wan.udp(4) as receiver, guest.udp(4) as noise:
        receiver.connect(sender.getsockname())

        def reload_often():
            for _ in range(100):
                assert "VLAN 'guests' added" in net.reload(vlan("guests", 8), steady)
                assert "VLAN 'guests' removed" in net.reload(steady)

        with ThreadPoolExecutor() as pool:
            reloads, number = pool.submit(reload_often), 0
            while not reloads.done():
                noise.sendto(b"x", (net.wan.address[4], 9))
                sender.sendto(b"%d" % number, receiver.getsockname())
                assert receiver.recv(20) == b"%d" % number
                number += 1
            reloads.result()
    assert number > 100 and not answers(guest, net.wan.address[4])
    eventually(lambda: "guests" not in net.linux.run("ip link"), "the tap to go")
    net.reload(steady, vlan("visitors", 8), rules=[{"in": "visitors", "log": True}])
    guest.ip("neighbor flush all")
    for version in (4, 6):
        eventually(lambda: answers(guest, net.wan.address[version]), "the new VLAN to work")
    eventually(lambda: "in=visitors" in net.router.log(), "the log to name it")
    assert net.router.neighbors()[guest.address[4]]["interface"] == "visitors"
    assert "warning" not in net.router.log() and "error" not in net.router.log()


@pytest.mark.parametrize("with_linux", [False, True])
def test_a_tag_an_mtu_and_a_mac_change_live(network, with_linux):
    net = Trunk(network, with_linux, vlan("guests", 9, subnet=8))
    guest = add_vlan_host(network, net.lan, 8)
    assert not answers(guest, net.wan.address[4])
    assert "interfaces.guests.vlan: 9 -> 8" in net.reload(vlan("guests", 8))
    eventually(lambda: answers(guest, net.wan.address[4]), "the new tag to work")

    network.interfaces[1] |= {"mtu": 1400, "mac": "02:00:00:00:77:77"}
    net.reload(vlan("guests", 8))
    assert re.search(
        "mtu ?= ?1400", net.lan.run(f"ping -n -c 1 -M do -s 1450 {net.wan.address[4]}", check=False)
    )
    eventually(lambda: "02:00:00:00:77:77" in net.wan.run("ip -4 neighbor"), "the new MAC to be announced")
    guest.ping(net.wan.address[4])
    if with_linux:
        assert (net.linux.link("wan")["mtu"], net.linux.link("wan")["address"]) == (1400, "02:00:00:00:77:77")

    network.interfaces[1]["mtu"] = 1500
    net.reload()
    network.interfaces[1]["mtu"] = 1501
    with pytest.raises(AssertionError, match="needs a restart: interfaces.wan.mtu: 1501 is above the 1500"):
        net.reload()


def test_a_rollback_removes_a_new_vlan_and_brings_back_an_old_one(network):
    net = Trunk(network, True, vlan("old", 7))
    old, new = (add_vlan_host(network, net.lan, tag) for tag in (7, 8))
    command = [
        network.program,
        "capture",
        "--socket",
        net.router.folder / "control.sock",
        "--out",
        "seen.pcapng",
    ]
    capture = network.spawn(command)
    eventually((network.folder / "seen.pcapng").exists, "the capture to begin")
    net.reload(vlan("new", 8), options=["--confirm-within", "1h"])
    eventually(lambda: answers(new, net.wan.address[4]), "the new VLAN to work")
    net.reload(vlan("new", 8), options=["--confirm-within", "1ms"], default_action="drop")
    eventually(lambda: answers(old, net.wan.address[4]), "the old VLAN to be back")
    assert not answers(new, net.wan.address[4])
    assert {each["ifname"] for each in json.loads(net.linux.run("ip -json link"))} == {
        "lo",
        "lan",
        "wan",
        "old",
    }
    net.router.stop()
    capture.wait()
    fields = ["-T", "fields", "-e", "frame.interface_name", "-Y", f"icmp and ip.src == {new.address[4]}"]
    assert (
        "new"
        in subprocess.check_output(
            ["tshark", "-r", network.folder / "seen.pcapng", *fields], text=True
        ).split()
    )
