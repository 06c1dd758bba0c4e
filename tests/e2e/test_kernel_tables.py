"""With `kernel:` the router forwards by what Linux has, whatever `ip` does to it."""

import os
import re
import signal
import subprocess

import pytest
from harness import TWO_WORKERS, eventually
from kernel_tables import assert_same, explain, of_linux, of_router, wait_for_route
from trunk import add_vlan_host

pytestmark = pytest.mark.root
VERSIONS = (4, 6)


def test_taps_mirror_the_interfaces_and_transit_stays_out_of_linux(network):
    left, right = network.add_host("lan"), network.add_host("wan", mtu=1400)
    linux = network.add_namespace()
    router = network.start(kernel={"netns": linux.path}, lcores=TWO_WORKERS)
    assert linux.link("wan")["mtu"] == 1400
    assert linux.link("lan")["address"] == network.middle.link("lan")["address"]
    for version in VERSIONS:
        assert "ttl=63" in left.ping(right.address[version])
        assert "ttl=64" in left.ping(right.gateway[version], "-s 3000")
        assert "Time " in left.run(f"ping -n -c 1 -t 1 {right.address[version]}", check=False)
        left.send_over_tcp(linux, left.gateway[version], 3_000_000)
        before = router.status()["kernel"]["to_linux"]
        left.send_over_tcp(right, right.address[version], 3_000_000)
        assert router.status()["kernel"]["to_linux"] - before < 50
        assert router.neighbors()[right.address[version]]["mac"] == right.mac
    assert linux.counter("IpForwDatagrams") == linux.counter("Ip6OutForwDatagrams") == 0

    right.ip("link set eth0 down")
    eventually(lambda: "NO-CARRIER" in linux.link("wan")["flags"], "the tap to lose its carrier")
    right.mac = "02:00:00:00:01:99"
    right.bring_up()
    router.wait_for_link("wan", "up")
    left.ping(right.address[4])

    linux.ip("address add 198.18.7.1/24 dev wan")
    right.ip("address add 198.18.7.2/24 dev eth0")
    wait_for_route(router, "198.18.7.0/24")
    assert "ttl=63" in left.ping("198.18.7.2") and "ttl=64" in left.ping("198.18.7.1")
    linux.ip("link delete wan")
    eventually(lambda: "198.18.1.1" in linux.run("ip address"), "the tap to be made again")
    wait_for_route(router, "2001:db8:1::/64")
    left.ping(right.address[6])


def test_the_config_outlasts_a_new_mac_and_a_small_mtu(network):
    host, linux = network.add_host("wan"), network.add_namespace()
    router = network.start(
        kernel={"netns": linux.path},
        neighbors=[{"address": host.address[4], "mac": host.mac}],
        routes=[{"prefix": "198.19.0.0/24", "via": host.address[4]}],
    )

    def is_provisioned():
        neighbors = linux.run(f"ip neighbor show {host.address[4]}")
        return "PERMANENT" in neighbors and host.gateway[6] + "/64" in linux.run("ip address")

    wait_for_route(router, "198.19.0.0/24")
    host.ping(host.gateway[4])
    assert is_provisioned()
    for key, value in [("mtu", 1200), ("mtu", 1500), ("address", "02:00:00:00:09:09")]:
        network.middle.ip(f"link set wan {key} {value}")
        eventually(lambda: linux.link("wan")[key] == value, f"the tap's {key} to follow")
    eventually(is_provisioned, "the address and the neighbour to be back")
    host.ping(host.gateway[6])


def test_a_tap_whose_name_is_taken_holds_up_no_other(network):
    left, right, _ = (network.add_host(name) for name in ("lan", "wan", "dmz"))
    linux = network.add_namespace()
    router = network.start(kernel={"netns": linux.path})
    router.process.send_signal(signal.SIGSTOP)
    try:
        linux.ip("link delete dmz", "link add dmz type veth peer name other")
    finally:
        router.process.send_signal(signal.SIGCONT)
    eventually(lambda: re.search("error: .*dmz", router.log()), "the error")
    left.ping(right.address[4])
    linux.ip("link delete dmz")
    eventually(lambda: "198.18.2.1" in linux.run("ip address"), "the tap to be made again")


def test_a_vlan_has_its_own_tap(network):
    guest, linux = add_vlan_host(network, network.add_host("lan"), 7), network.add_namespace()
    network.interfaces.append({"name": "guests", "parent": "lan", "vlan": 7, "addresses": ["198.18.7.1/24"]})
    network.start(kernel={"netns": linux.path})
    guest.ping("198.18.7.1")
    assert "198.18.7.2 dev guests" in linux.run("ip neighbor")


def test_rules_come_before_linux_and_know_its_connections(network):
    host, linux = network.add_host("wan"), network.add_namespace()
    rules = [{"state": ["established", "related"]}, {"proto": "icmp"}, {"action": "drop"}]
    router = network.start(kernel={"netns": linux.path}, rules=rules)
    host.ping(host.gateway[4])
    for version in VERSIONS:
        linux.send_over_tcp(host, host.address[version], 100_000)
    with linux.socket() as server, host.socket() as client:
        server.bind(("0.0.0.0", 22))
        server.listen()
        client.settimeout(0.3)
        pytest.raises(TimeoutError, client.connect, (host.gateway[4], 22))
    assert router.status()["drops"]["rule"] >= 1


def test_the_configs_routes_win_and_serve_linux_too(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    linux = network.add_namespace()
    right.ip("address add 198.19.0.1/32 dev lo")
    config = {
        "kernel": {"netns": linux.path},
        "routes": [{"prefix": "198.19.0.0/24", "via": right.address[4]}],
    }
    router = network.start(**config)
    linux.ping("198.19.0.1")
    linux.ip("route add blackhole 198.19.0.0/24", "route add unreachable 198.19.1.0/24")
    wait_for_route(router, "198.19.1.0/24")
    left.ping("198.19.0.1")
    assert "Unreachable" in left.run("ping -n -c 1 198.19.1.1", check=False)
    assert router.ask("routes", "198.19.0.1").stdout.splitlines() == [
        "198.19.0.0/24 via 198.18.1.2 dev wan proto config",
        "blackhole 198.19.0.0/24 proto boot",
    ]

    network.interfaces[0]["addresses"] = [*left.gateway_prefixes, "198.18.9.1/24"]
    router.write_config({"interfaces": network.interfaces, "kernel": config["kernel"]})
    assert router.ask("reload").returncode == 0
    wait_for_route(router, "198.18.9.0/24")
    left.ping("198.18.9.1")
    assert explain(router, "198.19.0.1")["reason"] == "blackhole"
    eventually(lambda: "proto 115" not in linux.run("ip route"), "the route's copy to go")


def test_it_recovers_from_an_overrun(network):
    host, linux = network.add_host("lan"), network.add_namespace()
    router = network.start(kernel={"netns": linux.path})
    linux.ip(f"route add 198.19.1.0/24 via {host.address[4]}")
    wait_for_route(router, "198.19.1.0/24")
    router.process.send_signal(signal.SIGSTOP)
    try:
        for _ in range(20):
            linux.ip(*[f"route {verb} blackhole 198.19.2.0/24" for verb in ("add", "delete")] * 20_000)
            if any(line.split()[8] != "0" for line in linux.run("cat /proc/net/netlink").splitlines()[1:]):
                break
        linux.ip("route delete 198.19.1.0/24", f"route add 198.19.3.0/24 via {host.address[4]}")
    finally:
        router.process.send_signal(signal.SIGCONT)
    assert_same(router, linux)
    assert router.status()["kernel"]["overruns"] == 1
    assert [explain(router, each)["action"] for each in ("198.19.1.1", "198.19.3.1")] == ["drop", "forward"]


def test_a_named_namespace_is_made_and_outlives_the_router(network):
    host, name = network.add_host("lan"), f"sluice-test-{os.getpid()}"
    network.cleanup.callback(subprocess.run, ["ip", "netns", "delete", name])
    router = network.start(kernel={"netns": name})
    host.ping(host.gateway[4])
    router.stop()
    assert "198.18.0.1/24" in host.run(f"ip -n {name} address show lan")


def test_routes_and_explain_serve_a_config_without_kernel(network):
    network.add_host("lan")
    router = network.start(routes=[{"prefix": "198.19.0.0/16", "via": "198.18.0.2"}])
    assert of_router(router, "198.19.3.3") == [
        ("198.19.0.0/16", 0, "unicast", "config", [("198.18.0.2", "lan")])
    ]
    assert len(of_router(router)) == 3 and of_linux(network.middle) == []
    assert explain(router, "198.19.3.3")["action"] == "forward"
    assert "kernel" not in router.status()


def test_the_taps_move_to_a_namespace_that_is_made_again(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    name = f"sluice-test-{os.getpid()}"
    network.cleanup.callback(subprocess.run, ["ip", "netns", "delete", name])
    router = network.start(kernel={"netns": name})
    left.run(f"ip -n {name} route add 198.19.0.0/24 via {right.address[4]}")
    left.run(f"ip -n {name} route add 2001:db8:f::/64 via {right.address[6]}")
    wait_for_route(router, "2001:db8:f::/64")
    subprocess.run(["ip", "netns", "delete", name], check=True)
    eventually(lambda: "has been deleted" in router.log(), "the warning")
    left.ping(right.address[4])
    subprocess.run(["ip", "netns", "add", name], check=True)
    eventually(lambda: "198.18.1.1/24" in left.run(f"ip -n {name} address"), "the taps to move")
    for prefix in ("198.19.0.0/24", "2001:db8:f::/64"):
        wait_for_route(router, prefix, present=False)
    left.run(f"ip -n {name} route add 198.19.1.0/24 via {right.address[4]}")
    wait_for_route(router, "198.19.1.0/24")
    for version in VERSIONS:
        left.ping(right.address[version])
        left.ping(left.gateway[version])


@pytest.mark.parametrize("key, value", [("address", "02:00:00:00:09:09"), ("mtu", 1400), ("mtu", 1000)])
def test_a_change_to_a_taps_mac_or_mtu_is_undone_and_reported(network, key, value):
    host, linux = network.add_host("lan"), network.add_namespace()
    router = network.start(kernel={"netns": linux.path})
    before = linux.link("lan")[key]
    assert "warning" not in router.log()
    for times in (1, 2):
        linux.ip(f"link set lan {key} {value}")
        eventually(lambda: router.log().count("is set back") == times, "the warning")
        eventually(lambda: linux.link("lan")[key] == before, "the change to be undone")
        for version in VERSIONS:
            host.ping(host.gateway[version])


def test_a_neighbor_is_found_from_the_address_of_a_macvlan(network):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    router = network.start(kernel={"netns": linux.path})
    wan.ip(
        "address flush dev eth0",
        "address add 203.0.113.1/30 dev eth0",
        "route add 198.18.0.0/24 via 203.0.113.2",
    )
    wan.sysctl("ipv4/conf/all/rp_filter", 1)  # It ignores ARP from the tap's own address.
    linux.ip("link add vrrp link wan up type macvlan", "address add 203.0.113.2/30 dev vrrp")
    wait_for_route(router, "203.0.113.0/30")
    lan.ping("203.0.113.1")
    assert router.neighbors()["203.0.113.1"]["mac"] == wan.mac


@pytest.mark.parametrize("how", ["entry", "sysctl"])
def test_linux_can_proxy_arp_and_still_forwards_nothing(network, how):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    linux.ip("rule add priority 1 iif wan blackhole")  # As release 0.2.0 left it.
    router = network.start(kernel={"netns": linux.path})
    lan.ip("address add 198.18.1.50/32 dev eth0")
    linux.sysctl("ipv4/ip_forward", 1)
    linux.ip("route add 198.18.1.50 dev lan", f"route add default via {lan.address[4]}")
    if how == "entry":
        linux.ip("neighbor add proxy 198.18.1.50 dev wan")
    else:
        linux.sysctl("ipv4/conf/wan/proxy_arp", 1)
    wait_for_route(router, "0.0.0.0/0")
    wan.ping("198.18.1.50")
    before = linux.counter("IpInReceives")
    wan.run("ping -n -c 1 -W 0.1 169.254.7.7", check=False)
    eventually(lambda: linux.counter("IpInReceives") > before, "the link-local packet to reach Linux")
    assert linux.counter("IpForwDatagrams") == 0


def test_masquerade_avoids_a_deprecated_address_and_keeps_its_connections(network):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    router = network.start(kernel={"netns": linux.path}, nat=[{"out": "wan", "snat": "masquerade"}])
    with wan.udp(6) as server, lan.udp(6) as old:

        def source_of(client):
            client.sendto(b"x", server.getsockname())
            return server.recvfrom(9)[1][0]

        def new_source():
            with lan.udp(6) as client:
                return source_of(client)

        assert source_of(old) == wan.gateway[6]
        linux.ip(f"address change {wan.gateway[6]}/64 dev wan preferred_lft 0 valid_lft 600")
        assert new_source() == wan.gateway[6], "there is no other"
        linux.ip("address add 2001:db8:7::1/64 dev wan nodad")
        wait_for_route(router, "2001:db8:7::/64")
        assert (new_source(), source_of(old)) == ("2001:db8:7::1", wan.gateway[6])
