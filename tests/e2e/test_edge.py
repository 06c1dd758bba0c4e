"""config/edge.yaml does all that it says at once, between Linux hosts and with two workers."""

import re
import socket
import time

import daemons
import pytest
import yaml
from conftest import ROOT
from daemons import Bird, bird_peering
from harness import TWO_WORKERS, eventually
from kernel_tables import wait_for_route
from trunk import add_vlan_host

FAR, FAR_6, LISTED = "203.0.113.1", "2001:db8:f::1", "203.0.113.200"


def start_edge(network, blocklist):
    lan, provider, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    provider.ip(
        "route delete default",
        "route delete ::/0",
        *(f"address add {a} dev lo" for a in (f"{FAR}/24", f"{FAR_6}/64")),
    )
    config = yaml.safe_load((ROOT / "config/edge.yaml").read_text())
    for port in config["interfaces"][:2]:
        port["device"] = f"linux:{port['name']}"
    blocklist.write_text((ROOT / "config/edge-blocked.txt").read_text())
    config["sets"]["blocked"]["file"] = str(blocklist)
    config["sflow"]["netns"] = linux.path
    router = network.start(
        **config | {"kernel": {"netns": linux.path}, "lcores": TWO_WORKERS, "stats": {"listen": "9464"}}
    )
    Bird(
        network,
        provider,
        "198.18.1.2",
        "".join(bird_peering(65001, provider.gateway[v], f"ipv{v}") for v in (4, 6)),
    )
    files = ["-c", ROOT / "config/edge.bird.conf", "-s", daemons.folder_for(network) / "control"]
    daemons.start(network, linux, ["bird", "-f", *files])
    wait_for_route(router, "203.0.113.0/24")
    wait_for_route(router, "2001:db8:f::/64")
    eventually(lambda: "2001:db8::/64" in provider.run("ip -6 route"), "the office's IPv6 route")
    return router, lan, provider


def count(router, rule):
    return router.status()["rules"][rule]["packets"]


@pytest.mark.root
def test_everything_at_once(network, tmp_path):
    router, lan, provider = start_edge(network, tmp_path / "blocked.txt")
    phone, guest = (add_vlan_host(network, lan, vlan) for vlan in (10, 20))

    # The provider has no IPv4 route back, so these are masqueraded.
    for host, address in ((lan, FAR), (lan, FAR_6), (phone, FAR), (guest, FAR)):
        host.ping(address)
        host.send_over_tcp(provider, address, 2_000_000 if host is lan else 50_000)

    lan.ip("address add 198.18.0.10/24 dev eth0")
    with lan.socket() as server, provider.socket() as client:
        server.bind(("198.18.0.10", 443))
        server.listen()
        client.connect(("198.18.1.1", 443))
        with server.accept()[0] as accepted:
            assert "Packet filtered" in lan.run(f"ping -n -c 1 {LISTED}", check=False)
            (tmp_path / "blocked.txt").write_text("203.0.113.7\n")
            assert router.ask("reload").returncode == 0
            lan.ping(LISTED)
            accepted.sendall(b"still open")
            assert client.recv(100) == b"still open"

    for host, address, options, rule in [
        (provider, "198.18.1.1", "-I 203.0.113.7", "listed-source"),
        (provider, lan.address[6], "", None),
        (guest, lan.address[4], "", None),
    ]:
        assert " 0 received" in host.run(f"ping -n -c 1 -W 0.3 {options} {address}", check=False)
        assert rule is None or count(router, rule) == 1
    assert router.status()["drops"]["default_action"] == 2

    with provider.socket(socket.AF_INET, socket.SOCK_DGRAM) as spoofer:
        spoofer.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
        spoofer.bind(("198.18.0.77", 0))
        spoofer.sendto(b"from inside?", ("198.18.1.1", 53))
    eventually(lambda: count(router, "spoofed") == 1, "the spoofed packet to be dropped")
    assert router.ask("set", "add", "banned", FAR).returncode == 0
    assert " 0 received" in lan.run(f"ping -n -c 1 -W 0.3 {FAR}", check=False)
    assert count(router, "banned") >= 1
    assert router.ask("set", "flush", "banned").returncode == 0

    with phone.udp(4) as call, guest.udp(4) as flood, provider.udp(4, 5060, FAR) as far:
        far.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        call.sendto(b"ring", far.getsockname())
        _, [(_, _, tos)], _, (source, _) = far.recvmsg(100, 100)
        assert (tos[0] >> 2, source) == (46, "198.18.1.1")

        def is_policed():
            for _ in range(2000):
                flood.sendto(bytes(1400), far.getsockname())
                time.sleep(0)
            return count(router, "guests-up") > 0

        eventually(is_policed, "the guests to pass their rate")

    metrics = network.middle.run("curl -sS http://127.0.0.1:9464/metrics")
    charted = set(re.findall(r"sluice_\w+", (ROOT / "config/grafana-dashboard.json").read_text()))
    assert charted <= set(re.findall(r"sluice_\w+", metrics))
