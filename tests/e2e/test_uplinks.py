"""The recipe of docs/two-uplinks.md, between Linux hosts and with a real DHCP client."""

import contextlib
import json
import re
import select
import socket
import subprocess
import time

import daemons
import pytest
import yaml
from conftest import ROOT
from harness import TIMEOUT, eventually, family_of
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap, wrpcap
from test_docs import blocks, transcript

PAGE = ROOT / "docs/two-uplinks.md"
FAR = {4: "203.0.113.9", 6: "2001:db8:9::9"}
OFFICE, GUEST = "198.18.0.2", "198.18.0.200"
OUTER = {"wan1": "198.18.1.1", "wan2": "198.18.2.77"}


@contextlib.contextmanager
def silent(provider):
    """The link stays up, and the gateway hears nothing."""
    chain = "chain c { type filter hook ingress device eth0 priority 0; policy drop; }"
    provider.run("nft -f -", stdin=f"table netdev silence {{\n{chain}\n}}")
    yield
    provider.run("nft flush ruleset")


def exchange(one, other):
    for sender, receiver in ((one, other), (other, one)):
        sender.sendall(b"still there?")
        assert receiver.recv(99) == b"still there?"


class Site:
    """A LAN host, and two providers that each have the addresses FAR."""

    def __init__(self, network):
        self.lan = network.add_host("lan")
        self.providers = {name: network.add_host(name) for name in OUTER}
        for provider in self.providers.values():
            provider.ip(*(f"address add {address} dev lo" for address in FAR.values()))

    def uplink_of_new_flow(self, source):
        """None if its first packet reaches no provider soon."""
        version = 6 if ":" in source else 4
        with contextlib.ExitStack() as stack:
            ends = {
                stack.enter_context(host.udp(version, 7000, FAR[version])): name
                for name, host in self.providers.items()
            }
            stack.enter_context(self.lan.udp(version, 0, source)).sendto(b"which way?", (FAR[version], 7000))
            return next((ends[end] for end in select.select(ends, [], [], 0.1)[0]), None)

    def wait_for_uplink(self, source, uplink):
        """Returns the seconds until new flows take it."""
        began = time.monotonic()
        eventually(lambda: self.uplink_of_new_flow(source) == uplink, f"{source} to use {uplink}")
        return time.monotonic() - began

    @staticmethod
    def connect(client_host, source, to, server_host, at):
        with server_host.socket(family_of(source)) as server:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            server.bind(at)
            server.listen()
            client = client_host.socket(family_of(source))
            client.bind((source, 0))
            client.connect(to)
            accepted = server.accept()[0]
        accepted.settimeout(TIMEOUT)
        exchange(client, accepted)
        return client, accepted

    def outbound(self, source, uplink):
        ends = self.connect(self.lan, source, (FAR[4], 443), self.providers[uplink], (FAR[4], 443))
        assert ends[1].getpeername()[0] == OUTER[uplink]
        return ends

    def inbound(self, uplink):
        return self.connect(self.providers[uplink], FAR[4], (OUTER[uplink], 8080), self.lan, (OFFICE, 80))


def listen_to(provider):
    wire = provider.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    wire.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
    wire.setblocking(False)
    return wire


def sources_heard(wire):
    sources = set()
    with contextlib.suppress(BlockingIOError):
        while True:
            frame, (device, ether_type, kind, *_) = wire.recvfrom(2048)
            if device == "eth0" and ether_type == 0x800 and kind != socket.PACKET_OUTGOING:
                sources.add(socket.inet_ntoa(frame[26:30]))
    return sources


def start_dhcp(network, provider, linux):
    quiet = ["--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--leasefile-ro"]
    daemons.start(
        network,
        provider,
        ["dnsmasq", *quiet, "--interface=eth0", f"--dhcp-range={OUTER['wan2']},{OUTER['wan2']}"],
    )
    client = blocks(PAGE, "bash")[0].strip().removeprefix("ip netns exec router ")
    # The client gets private folders, and does not spend seconds on looking for a duplicate address.
    # The shell stays as process 1, so that all of dhcpcd's processes end with it.
    script = [
        "mount -t tmpfs none /run",
        "mount -t tmpfs none /var/lib/dhcpcd",
        f"{client} --nobackground --noarp --nodelay",
        "exit",
    ]
    return daemons.start(
        network, linux, ["unshare", "--mount", "--pid", "--kill-child", "sh", "-ec", ";".join(script)]
    )


@pytest.mark.root
def test_the_manuals_recipe(network):
    site, linux = Site(network), network.add_namespace()
    site.lan.ip(f"address add {GUEST}/24 dev eth0")
    wires = {name: listen_to(provider) for name, provider in site.providers.items()}
    config = yaml.safe_load(blocks(PAGE, "yaml")[0])
    config["kernel"]["netns"] = linux.path
    for interface in config["interfaces"]:
        interface["device"] = f"linux:{interface['name']}"
    router = network.start(**config)
    site.wait_for_uplink(GUEST, "wan1")  # wan2 has no gateway yet.
    dhcp_client = start_dhcp(network, site.providers["wan2"], linux)
    site.wait_for_uplink(GUEST, "wan2")
    for command, shown in transcript(PAGE):
        printed = router.ask(*command.split()[1:]).stdout
        for line in shown:
            assert re.search(
                "^" + re.escape(line).replace(r"\.\.\.", ".*") + "$", printed, re.MULTILINE
            ), printed

    opened = [
        site.outbound(OFFICE, "wan1"),
        site.outbound(GUEST, "wan2"),
        site.inbound("wan1"),
        site.inbound("wan2"),
    ]
    assert router.ask("reload").returncode == 0
    for ends in opened:
        exchange(*ends)
    router.stop()
    router = network.start(**config)
    for ends in opened:
        exchange(*ends)

    for source, usual, other in ((OFFICE, "wan1", "wan2"), (GUEST, "wan2", "wan1")):
        doomed = [site.outbound(source, usual), site.inbound(usual)]
        unaffected = [site.outbound({OFFICE: GUEST, GUEST: OFFICE}[source], other), site.inbound(other)]
        with silent(site.providers[usual]):
            assert site.wait_for_uplink(source, other) < 5
            doomed[0][0].send(b"from the LAN")
            doomed[1][1].send(b"from the LAN")
            for ends in [*unaffected, site.outbound(source, other)]:
                exchange(*ends)
            assert f"on {usual} does not answer" in router.log()
            assert f"on {usual} does not answer" in router.ask("routes", FAR[4]).stdout
            assert router.status()["host"]["silent_gateways"] == 1
        site.wait_for_uplink(source, usual)

    for source, usual, other in ((OFFICE, "wan1", "wan2"), (GUEST, "wan2", "wan1")):
        doomed = site.inbound(usual)
        site.providers[usual].ip("link set eth0 down")
        site.wait_for_uplink(source, other)
        doomed[1].send(b"from the LAN")
        site.providers[usual].bring_up()
        site.wait_for_uplink(source, usual)

    linux.ip("route replace default via 198.18.2.3 dev wan2 metric 200")
    site.providers["wan2"].ip("address add 198.18.2.3/24 dev eth0")
    question = ["explain", "--json", "--in", "lan", "--src", GUEST, "--dst", FAR[4], "--proto", "icmp"]
    eventually(
        lambda: json.loads(router.ask(*question).stdout)["next_hop"] == "198.18.2.3", "the new gateway"
    )
    site.outbound(GUEST, "wan2")

    lost = site.inbound("wan2")
    dhcp_client.kill()  # It would get the address again.
    dhcp_client.wait()
    linux.ip("address flush dev wan2")
    site.wait_for_uplink(GUEST, "wan1")
    lost[1].send(b"from the LAN")
    eventually(lambda: router.status()["drops"].get("nat_no_address"), "the reply to be dropped")
    for name, wire in wires.items():
        assert sources_heard(wire) - {"0.0.0.0"} == {OUTER[name]}


@pytest.mark.root
def test_without_linux_a_route_leaves_a_silent_ipv6_gateway_and_returns(network):
    site = Site(network)
    routes = [
        {"prefix": "default", "via": host.address[6], "metric": metric}
        for metric, host in enumerate(site.providers.values())
    ]
    router = network.start(routes=routes, rules=[{"local": True, "action": "drop"}])
    site.wait_for_uplink(site.lan.address[6], "wan1")
    with silent(site.providers["wan1"]):
        assert site.wait_for_uplink(site.lan.address[6], "wan2") < 5
        answer = router.ask("explain", "--src", site.lan.address[6], "--dst", FAR[6], "--proto", "udp").stdout
        assert "on wan2, by a backup" in answer
    site.wait_for_uplink(site.lan.address[6], "wan1")


@pytest.mark.root
def test_via_default_finds_a_gateway_behind_the_default_route_of_a_tunnel(network):
    site, linux = Site(network), network.add_namespace()
    network.interfaces.append({"name": "vpn", "device": "kernel:tun0"})
    network.start(kernel={"netns": linux.path}, rules=[{"via": "default", "dev": "wan2", "fallback": False}])
    linux.ip(
        "link add tun0 up type vxlan id 7 dstport 4789",
        "route add default dev tun0 metric 1",
        "route add default via 198.18.2.2 metric 2",
    )
    site.wait_for_uplink(OFFICE, "wan2")


@pytest.mark.root
def test_a_port_forward_keeps_its_uplink_after_its_entry_is_removed(network):
    site = Site(network)
    routes = [{"prefix": "default", "via": f"198.18.{number}.2", "metric": number} for number in (1, 2)]
    router = network.start(routes=routes, nat=[{"proto": "tcp", "dport": 8080, "dnat": f"{OFFICE}:80"}])
    ends = site.connect(site.providers["wan2"], FAR[4], ("198.18.2.1", 8080), site.lan, (OFFICE, 80))
    router.write_config({"interfaces": network.interfaces, "routes": routes, "nat": [{"snat": "masquerade"}]})
    assert router.ask("reload").returncode == 0
    exchange(*ends)


@pytest.mark.root
def test_an_adopted_connection_gives_up_an_address_that_was_lost_during_the_restart(network):
    site, linux = Site(network), network.add_namespace()
    network.interfaces[2]["addresses"] = []
    config = {
        "kernel": {"netns": linux.path},
        "routes": [{"prefix": "default", "via": "198.18.1.2"}],
        "nat": [{"out": "wan+", "snat": "masquerade"}],
        "rules": [{"in": "lan", "via": "default", "dev": "wan2"}],
    }
    router = network.start(**config)
    linux.ip(f"address add {OUTER['wan2']}/24 dev wan2", "route add default via 198.18.2.2 metric 200")
    site.wait_for_uplink(OFFICE, "wan2")
    ends = site.outbound(OFFICE, "wan2")
    router.stop()
    linux.ip("address flush dev wan2")
    network.start(**config)
    wire = listen_to(site.providers["wan1"])
    ends[0].send(b"from the LAN")
    assert eventually(lambda: sources_heard(wire), "the packet") == {OUTER["wan1"]}


@pytest.mark.root
def test_a_backup_route_in_the_config_does_not_take_over_from_a_failed_tunnel(network):
    site, linux = Site(network), network.add_namespace()
    network.interfaces.append({"name": "vpn", "device": "kernel:tun0"})
    router = network.start(
        kernel={"netns": linux.path, "compare_metrics": True},
        routes=[{"prefix": "default", "via": "198.18.1.2", "metric": 100}],
    )
    # No daemon has the tun open, so it has no carrier.
    linux.ip("tuntap add tun0 mode tun", "link set tun0 up", "route add default dev tun0 metric 1")
    eventually(lambda: "tun0 is down" in router.ask("routes", FAR[4]).stdout, "the tunnel's route")
    eventually(
        lambda: site.uplink_of_new_flow(OFFICE) is None and router.status()["drops"]["link_down"], "the drop"
    )
    linux.ip("route add default dev tun0 metric 200", "route delete default metric 1")
    site.wait_for_uplink(OFFICE, "wan1")


def test_replay_and_explain_agree_on_the_uplinks(sluice, tmp_path):
    config = yaml.safe_load(blocks(PAGE, "yaml")[0])
    del config["kernel"]
    config["interfaces"][2]["addresses"] = [f"{OUTER['wan2']}/24"]
    config["routes"].append({"prefix": "default", "via": "198.18.2.2", "metric": 200})
    config["nat"][0]["ports"] = "20000-20000"
    (tmp_path / "router.yaml").write_text(json.dumps(config))
    steps = [  # The interface that each packet comes in on, its state, and where it should go.
        ("lan", GUEST, 5000, FAR[4], 443, "S", "new", "wan2"),
        ("wan2", FAR[4], 443, OUTER["wan2"], 20000, "SA", None, "lan"),
        ("lan", GUEST, 5000, FAR[4], 443, "A", "established", "wan2"),
        ("lan", OFFICE, 5000, FAR[4], 443, "S", "new", "wan1"),
        ("wan2", FAR[4], 6000, OUTER["wan2"], 8080, "S", "new", "lan"),
        ("lan", OFFICE, 80, FAR[4], 6000, "SA", None, "wan2"),
    ]
    frames = [
        Ether(src="02:00:00:00:00:aa", dst="02:00:00:00:00:01")
        / IP(src=src, dst=dst)
        / TCP(sport=sport, dport=dport, flags=flags, seq=int("S" not in flags), ack=1)
        for _, src, sport, dst, dport, flags, _, _ in steps
    ]
    for number, frame in enumerate(frames):
        frame.time = number / 10
        wrpcap(str(tmp_path / f"{number}.pcap"), frame)
    subprocess.run("mergecap -I none -a -w all.pcapng ?.pcap", shell=True, cwd=tmp_path, check=True)
    entries = ",".join(f"{number}={step[0]}" for number, step in enumerate(steps))
    sluice(
        "replay",
        "all.pcapng",
        "-c",
        "router.yaml",
        "--in",
        entries,
        "--verdicts",
        "verdicts.csv",
        "--out",
        "out.pcap",
    )
    taken = [line.split(",")[3] for line in (tmp_path / "verdicts.csv").read_text().splitlines()[1:]]
    assert taken == [step[-1] for step in steps]
    assert rdpcap(str(tmp_path / "out.pcap"))[0].sport == 20000
    for interface, src, sport, dst, dport, _, state, out in steps:
        if state:
            packet = [
                "--in",
                interface,
                "--src",
                src,
                "--sport",
                sport,
                "--dst",
                dst,
                "--dport",
                dport,
                "--proto",
                "tcp",
            ]
            answer = json.loads(
                sluice("explain", "-c", "router.yaml", "--json", "--state", state, *packet).stdout
            )
            assert (answer["out"], answer["snat_ports"]) == (out, None if out == "lan" else "20000-20000")
