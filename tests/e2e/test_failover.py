"""Connections survive a restart, a crash, a failover and a migration, through Linux's table."""

import contextlib
import json
import os
import re
import socket
import struct
import threading
import time

import daemons
import pytest
import yaml
from conftest import ROOT
from harness import TIMEOUT, eventually, family_of

pytestmark = pytest.mark.root
VERSIONS = (4, 6)
PAIR = yaml.safe_load((ROOT / "config/pair.yaml").read_text())
MASQUERADE = [{"out": "wan", "snat": "masquerade"}, *PAIR["nat"][2:]]


class Transfer:
    """Numbered blocks flow from one socket to another until the test ends."""

    def __init__(self, network, sender, receiver):
        self.blocks, self.is_over = 0, threading.Event()
        threads = [
            threading.Thread(target=self.send, args=[sender]),
            threading.Thread(target=self.take, args=[receiver]),
        ]
        for thread in threads:
            thread.start()
        network.cleanup.callback(lambda: [self.is_over.set(), *(each.close() for each in (sender, receiver))])

    def send(self, sender):
        with contextlib.suppress(OSError):
            for number in range(1_000_000):
                if self.is_over.wait(0.02):
                    return
                sender.sendall(number.to_bytes(4) * 300)

    def take(self, receiver):
        is_stream = receiver.type == socket.SOCK_STREAM
        with contextlib.suppress(OSError), receiver.makefile("rb") as stream:
            while block := stream.read(1200) if is_stream else receiver.recv(1200):
                if is_stream and block != self.blocks.to_bytes(4) * 300:
                    return
                self.blocks += 1


class Traffic:
    """Downloads, uploads, idle connections and UDP streams, by NAT and a port forward, in both families."""

    def __init__(self, network, lan, wan):
        self.idle, self.transfers = [], []
        for version in VERSIONS:
            lan.ping(wan.address[version])
            outbound = (lan, wan, (wan.address[version], 443), (wan.address[version], 443))
            forwarded = (wan, lan, (lan.address[version], 80), (wan.gateway[version], 8080))
            for near, far, bound, dialled in (outbound, forwarded):
                with far.socket(family_of(bound[0])) as server:
                    server.bind(bound)
                    server.listen()
                    for use in ("download", "upload", "idle"):
                        client = network.cleanup.enter_context(near.socket(server.family))
                        client.connect(dialled)
                        accepted = network.cleanup.enter_context(server.accept()[0])
                        accepted.settimeout(TIMEOUT)
                        inner, outer = (client, accepted) if near is lan else (accepted, client)
                        if use == "idle":
                            self.idle.append((outer, inner))
                        else:
                            self.transfers.append(
                                Transfer(network, *(outer, inner)[:: 1 if use == "download" else -1])
                            )
            inner, outer = lan.udp(version), wan.udp(version)
            inner.sendto(b"start", outer.getsockname())
            outer.connect(outer.recvfrom(9)[1])
            self.transfers.append(Transfer(network, outer, inner))
        self.count = len(self.idle) + len(self.transfers)

    def assert_alive(self):
        """The outer end speaks first, which no router lets pass unless it knows the connection."""
        for transfer, before in [(each, each.blocks) for each in self.transfers]:
            eventually(lambda: transfer.blocks > before + 20, "a transfer to go on")
        for outer, inner in self.idle:
            for sender, receiver in ((outer, inner), (inner, outer)):
                sender.sendall(b"still there")
                assert receiver.recv(99) == b"still there"


def entries(linux, options=""):
    """The lines of `conntrack -L` for both families, but those of ping."""
    text = "".join(linux.run(f"conntrack -L -f ipv{version} {options}") for version in VERSIONS)
    return [line for line in text.splitlines() if line.startswith(("tcp", "udp"))]


def listed(router):
    connections = json.loads(router.ask("connections", "--json").stdout)
    return [each for each in connections if each["proto"] in ("tcp", "udp")]


def gateway(network, **kernel):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    config = {"kernel": {"netns": linux.path} | kernel, "nat": MASQUERADE, "rules": PAIR["rules"]}
    return lan, wan, linux, lambda: network.start(**config)


def test_connections_survive_a_crash_and_a_restart(network):
    lan, wan, linux, start = gateway(network)
    router = start()
    traffic = Traffic(network, lan, wan)
    eventually(lambda: len(entries(linux)) == traffic.count, "Linux to have the connections")
    assert (len(entries(linux, "--src-nat")), len(entries(linux, "--dst-nat"))) == (8, 6)
    router.kill()
    router = start()
    assert len(listed(router)) == traffic.count
    traffic.assert_alive()

    # A clean stop also saves a connection that is young and unanswered.
    with lan.udp(4) as client, wan.udp(4) as server:
        client.sendto(b"question", server.getsockname())
        outer = server.recvfrom(9)[1]
        router.stop()
        router = start()
        server.sendto(b"answer", outer)
        assert client.recv(9) == b"answer"
    traffic.assert_alive()
    assert router.status()["kernel"]["connection_errors"] == 0


def test_the_router_follows_what_conntrack_adds_and_deletes(network):
    lan, wan, linux, start = gateway(network)
    router = start()
    lan.ip("address add 198.18.0.3/24 dev eth0")
    with lan.udp(4, 5000) as client, lan.udp(4, 6000, "198.18.0.3") as other, wan.udp(4, 53) as server:
        linux.run(
            "conntrack -I -p udp -s 198.18.0.2 -d 198.18.1.2 --sport 5000 --dport 53 -t 600 -u SEEN_REPLY "
            "-r 198.18.1.2 -q 198.18.1.1 --reply-port-src 53 --reply-port-dst 6000"
        )
        eventually(lambda: listed(router), "the connection to be adopted")
        time.sleep(1.5)  # A scan passes.
        assert (
            router.status()["kernel"]["connection_writes"] == 0
        ), "a connection without packets is not written"
        server.sendto(b"unasked", (wan.gateway[4], 6000))
        assert client.recv(9) == b"unasked"
        with wan.udp(4) as elsewhere:
            other.sendto(b"x", elsewhere.getsockname())
            assert elsewhere.recvfrom(9)[1][1] != 6000, "the adopted translation holds its port"
        eventually(lambda: router.status()["kernel"]["connection_writes"] == 1, "the router to take it over")
        linux.run("conntrack -D -p udp --sport 5000")
        eventually(lambda: 5000 not in [each["sport"] for each in listed(router)], "the connection to end")


def test_linux_gets_no_connection_of_the_router_itself_and_loses_those_that_end(network):
    lan, wan, linux, start = gateway(network)
    router = start()
    linux.send_over_tcp(wan, wan.address[4], 1000)
    with linux.socket(socket.AF_INET, socket.SOCK_DGRAM) as own, lan.udp(4) as client, wan.udp(4) as server:
        for asker in (own, client):
            asker.sendto(b"question", server.getsockname())
            server.sendto(*server.recvfrom(9))
            assert asker.recv(9) == b"question"
        first = eventually(lambda: entries(linux), "Linux to have the connection")
        assert len(first) == 1 and f"src={lan.address[4]} " in first[0]

        # A new address ends a masqueraded connection.
        linux.ip("address add 198.18.1.7/24 dev wan", f"address delete {wan.gateway[4]}/24 dev wan")

        def has_moved():
            client.sendto(b"question", server.getsockname())
            return server.recvfrom(9)[1][0] == "198.18.1.7"

        eventually(has_moved, "the new address")
        eventually(lambda: not entries(linux), "the entry to be deleted")
    router.stop()
    assert [f"src={lan.address[4]} " in each for each in entries(linux)] == [True]


def test_linuxs_table_can_be_left_alone(network):
    lan, wan, linux, start = gateway(network, connections=False)
    router = start()
    lan.send_over_tcp(wan, wan.address[4], 1000)
    assert listed(router)
    router.stop()
    assert entries(linux) == []


def swapped(text):
    """A file of the first router of the pair as the second needs it."""
    return re.sub(r"(?<=[.:])1([12])\b", lambda found: "12" if found[1] == "1" else "11", text)


def test_connections_survive_a_failover_and_the_way_back(network):
    """UDP_SECONDS=130 lets the UDP streams outlast their timeout first."""
    lan, wan = network.add_host("lan", cable=False), network.add_host("wan", cable=False)
    for name, host in (("lan", lan), ("wan", wan)):
        network.plug(name, host)
        network.middle.ip(f"link add {name}-switch up type bridge", f"link set {name} master {name}-switch")
    namespaces, configs = [network.add_namespace() for _ in range(2)], []
    namespaces[0].ip(f"link add sync up type veth peer name sync netns {namespaces[1].path}")
    for n, (linux, adapt) in enumerate(zip(namespaces, (str, swapped))):
        linux.ip("link set sync up", f"address add {adapt('198.18.9.11')}/24 dev sync")
        for name in ("lan", "wan"):
            network.middle.ip(
                f"link add {name}{n} up type veth peer name to-{name}{n}",
                f"link set to-{name}{n} master {name}-switch up",
            )
        text = re.sub(r"veth-(\w+)", rf"\g<1>{n}", adapt((ROOT / "config/pair.yaml").read_text()))
        configs.append(yaml.safe_load(text) | {"kernel": {"netns": linux.path}})

    def is_active(n):
        return all(f" {each}" in namespaces[n].run("ip address") for each in wan.gateway_prefixes)

    routers = []
    for n, (linux, adapt) in enumerate(zip(namespaces, (str, swapped))):
        routers.append(network.start(**configs[n]))
        folder = daemons.folder_for(network)
        text = adapt((ROOT / "config/pair.conntrackd.conf").read_text())
        (folder / "conntrackd.conf").write_text(text.replace("/run/", f"{folder}/"))
        daemons.start(network, linux, ["conntrackd", "-C", folder / "conntrackd.conf"])
        files = ["-f", ROOT / "config/pair.keepalived.conf", "-p", folder / "pid", "-r", folder / "vrrp.pid"]
        network.cleanup.callback(daemons.stop, daemons.start(network, linux, ["keepalived", "-nlGP", *files]))
        eventually(lambda: is_active(0), "the first router to be active")

    traffic = Traffic(network, lan, wan)
    time.sleep(int(os.environ.get("UDP_SECONDS", 0)))
    eventually(lambda: len(listed(routers[1])) == traffic.count, "the standby to have the connections")
    assert routers[1].status()["kernel"]["connection_writes"] == 0
    for failed in (0, 1):
        routers[failed].kill()
        eventually(lambda: is_active(1 - failed), "the other router to take over")
        traffic.assert_alive()
        routers[failed] = network.start(**configs[failed])
        assert len(listed(routers[failed])) == traffic.count
    assert routers[1].status()["kernel"]["connection_writes"] == 0


def test_connections_through_linuxs_nat_go_on_after_the_manuals_migration(network):
    lan, wan, linux = network.add_host("eth0"), network.add_host("eth1"), network.add_namespace()
    old = network.middle
    for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        old.sysctl(setting, 1)
    for name, host in (("eth0", lan), ("eth1", wan)):
        old.sysctl(f"ipv6/conf/{name}/disable_ipv6", 0)
        old.ip(*(f"address add {each} dev {name}" for each in host.gateway_prefixes))
    old.run(
        "nft -f -",
        stdin="""table inet t {
            chain s { type nat hook postrouting priority 100; oifname eth1 masquerade random; }
            chain d { type nat hook prerouting priority -100;
                tcp dport 8080 dnat ip to 198.18.0.2:80; tcp dport 8080 dnat ip6 to [2001:db8::2]:80; }
        }""",
    )
    traffic = Traffic(network, lan, wan)
    traffic.assert_alive()

    steps = re.search(
        r"## Keeping the open connections.*?```shell\n(.*?)sluice run",
        (ROOT / "docs/migrating.md").read_text(),
        re.DOTALL,
    )[1]
    steps = steps.replace("ip netns exec router", f"nsenter --net={linux.path}")
    (network.folder / "steps").write_text(f"set -e; cd {network.folder}\n{steps}")
    old.run(f"bash {network.folder}/steps")
    nat = [{"out": "eth1", "snat": "masquerade"}, *PAIR["nat"][2:]]
    rules = [{"state": ["established", "related"]}, {"in": "eth0"}, {"action": "drop"}]
    network.start(kernel={"netns": linux.path}, nat=nat, rules=rules)
    traffic.assert_alive()


def test_a_live_connection_outlasts_an_entry_that_is_replaced_and_expires(network):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    network.start(kernel={"netns": linux.path}, rules=PAIR["rules"])
    inner, outer = lan.udp(4), wan.udp(4)
    inner.sendto(b"start", outer.getsockname())
    outer.connect(outer.recvfrom(9)[1])
    stream = Transfer(network, outer, inner)
    eventually(lambda: entries(linux), "Linux to have the connection")
    (src, sport), (dst, dport) = inner.getsockname(), outer.getsockname()
    entry = f"-p udp -s {src} -d {dst} --sport {sport} --dport {dport}"
    linux.run("conntrack --load-file -", stdin=f"-D {entry}\n-I {entry} -t 1 -u SEEN_REPLY\n")
    time.sleep(1.5)
    eventually(lambda: [int(each.split()[2]) > 20 for each in entries(linux)] == [True], "a long timeout")
    before = stream.blocks
    eventually(lambda: stream.blocks > before + 20, "the stream to go on")


def test_a_clean_restart_keeps_200000_connections(network):
    """`pytest -rP` shows how long the new process took."""
    with open("/proc/sys/net/netfilter/nf_conntrack_max") as limit:
        count = min(200_000, int(limit.read()) * 8 // 10)
    frames = bytearray(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
    for n in range(count):
        src, dst = 0xC6130000 + n % 1000, 0xCB007101 + n // 1000
        ip = struct.pack(
            "!6H2I", 0x4500, 28, 0, 0, 0x4011, -(0x4500 + 28 + 0x4011 + src + dst) % 0xFFFF, src, dst
        )
        frames += struct.pack("<4I", 0, n, 42, 42) + bytes.fromhex("0200000000010200000000aa0800")
        frames += ip + struct.pack("!4H", 5000 + n % 7, 53, 8, 0)
    (network.folder / "in.pcap").write_bytes(frames)
    config = {
        "interfaces": [
            {
                "name": "lan",
                "device": f"net_pcap0,rx_pcap={network.folder}/in.pcap",
                "mac": "02:00:00:00:00:01",
            },
            {"name": "wan", "device": "net_null0,no-rx=1", "addresses": ["198.18.1.1/24"]},
            {
                "name": "idle",
                "device": f"net_memif0,role=server,socket={network.folder}/m,socket-abstract=no",
            },
        ],
        "neighbors": [{"address": "198.18.1.2", "mac": "02:00:00:00:01:02"}],
        "routes": [{"prefix": "0.0.0.0/0", "via": "198.18.1.2"}],
        "nat": MASQUERADE[:1],
        "kernel": {"netns": network.add_namespace().path},
    }

    def translations(router):
        return {
            line.split(maxsplit=5)[5]
            for line in router.ask("connections").stdout.splitlines()[1:]
            if " as " in line
        }

    router = network.start(**config)
    eventually(lambda: router.status()["packets"]["forwarded"] == count, "the capture to be read")
    before = translations(router)
    router.stop()
    config["interfaces"][0]["device"] = "net_null1,no-rx=1"
    began = time.monotonic()
    router = network.start(**config)
    print(f"it forwarded after {time.monotonic() - began:.1f} s")
    assert len(before) == count and translations(router) == before
