"""With `kernel:` the router picks the route that `ip route get` names, and obeys all of it."""

import json
import os
import random
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

import pytest
from harness import eventually, family_of
from kernel_tables import assert_routes_alike, assert_same, explain, of_router, wait_for_route

pytestmark = pytest.mark.root
VERSIONS = (4, 6)
DEVICES = ["lan", "wan", "dmz"]
FAR = {4: "198.19.0.1", 6: "2001:db8:f::1"}
HIGH, MEDIUM, LOW = 0x08, 0x00, 0x18


def three_links(network, settings={}, **config):
    hosts, linux = [network.add_host(name) for name in DEVICES], network.add_namespace()
    return hosts, linux, network.start(kernel={"netns": linux.path} | settings, **config)


def accept_advertisements(linux, hosts):
    for name, host in zip(DEVICES, hosts):
        eventually(lambda: "fe80" in host.run("ip address show eth0"), "a link-local address")
        host.sysctl(
            "ipv6/conf/eth0/forwarding", 1
        )  # Linux drops the routes of a neighbour that is no router.
        host.ping(host.gateway[6])
        linux.sysctl(f"ipv6/conf/{name}/accept_ra", 2)


def advertise(host, preference, seconds):
    with host.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as raw:
        raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        message = struct.pack("!BBHBBHII", 134, 0, 0, 64, preference, seconds, 0, 0)
        raw.sendto(message, ("ff02::1", 0, 0, host.link("eth0")["ifindex"]))


def wait_for_uplink(router, destination, name):
    eventually(lambda: explain(router, destination)["out"] == name, f"{destination} to leave by {name}")


def random_change(chance, version):
    """A command for `ip -batch`. Many are refused, such as the removal of what is not there."""

    def path(of_version):
        at, host = chance.randrange(3), chance.randrange(2, 5)
        gateway = f"198.18.{at}.{host}" if of_version == 4 else f"inet6 2001:db8:{at}::{host}"
        return f"via {gateway} dev {DEVICES[at]}"

    def any_path():
        return path(chance.choice([version, version, 6]))

    base, bits, shortest = (
        (ip_address("198.19.0.0"), 32, 20) if version == 4 else (ip_address("2001:db8:f::"), 128, 116)
    )
    length = chance.choice([shortest, shortest + 3, shortest + 4, shortest + 6, bits])
    offset = chance.choice([0, 64, 256, 321, 512]) >> (bits - length) << (bits - length)
    prefix = f"{base + offset}/{length}"
    route = f"{prefix} metric {chance.choice([10, 20])}"
    preference = f"pref {chance.choice(['low', 'medium', 'high'])}" if version == 6 else ""
    verb, number = chance.choice(["add", "replace", "replace", "append", "prepend"]), chance.randrange(1, 7)
    # No dump shows where an IPv6 route stands among the paths of a multipath route, so none may get there.
    apart = "replace" if version == 6 else verb
    return chance.choice(
        [
            f"route {verb} {route} {any_path()}",
            f"route {verb} {route} {any_path()}",
            f"route {verb} {route} nexthop {any_path()} nexthop {any_path()}",
            f"route {apart} {chance.choice(['blackhole', 'unreachable'])} {route}",
            f"route {apart} {route} nhid {chance.choice([number, 10])}",
            f"route {verb} {route} {any_path()} {chance.choice(['advmss 1000', 'mtu 1400', 'proto ra'])}",
            f"route {verb} {prefix} metric 5 dev {chance.choice(DEVICES)} {preference}",
            f"route delete {prefix} metric 5",
            f"route delete {route}",
            f"route delete {route} {any_path()}",
            f"nexthop replace id {number} {path(4 if number < 3 else 6).replace('inet6', '')}",
            f"nexthop replace id 10 group {number}/{number % 6 + 1}",
        ]
    )


def answer_for_all_gateways(host):
    """The router would avoid a gateway of random_change() that does not answer, and Linux would not."""
    for version, rest in ((4, "/24 dev eth0"), (6, "/64 dev eth0 nodad")):
        host.ip(*(f"address replace {ip_address(host.address[version]) + n}{rest}" for n in (1, 2)))


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 2))))
def test_after_random_changes_the_router_answers_as_linux_does(network, seed):
    (hosts, linux, router), chance = three_links(network), random.Random(seed)
    linux.sysctl("ipv4/nexthop_compat_mode", seed % 2)
    accept_advertisements(linux, hosts)
    for host in hosts:
        answer_for_all_gateways(host)
    force_dump = [f"address {verb} 198.18.9.1/32 dev lo" for verb in ("add", "delete")]
    destinations = [
        str(ip_address(base) + n) for base in ("198.19.0.0", "2001:db8:f::") for n in (0, 65, 321, 513, 5000)
    ]
    repairs = []
    for _ in range(12):
        changes = [random_change(chance, chance.choice(VERSIONS)) for _ in range(60)]
        host, name = chance.choice(list(zip(hosts, DEVICES)))
        address = f"{chance.choice(host.gateway_prefixes)} dev {name}"
        upset = chance.choice(["none", "none", "carrier", "down", "address", "object"])
        changes[40:40], next_repairs = {
            "down": ([f"link set {name} down"], [f"link set {name} up"]),
            "address": ([f"address delete {address}"], [f"address add {address}"]),
            "object": ([f"nexthop delete id {chance.randrange(1, 7)}"], []),
        }.get(upset, ([], []))
        changes[20:20] = chance.choice([force_dump, []])
        changes[:0], repairs = repairs, next_repairs
        print(*changes, upset, sep="\n")
        linux.run("ip -force -batch -", check=False, stdin="\n".join(changes) + "\n")
        for each in chance.sample(hosts, 2):
            advertise(each, chance.choice([HIGH, MEDIUM, LOW]), chance.choice([0, 1, 600, 600]))
        if upset == "carrier":
            host.ip("link set eth0 down")
            eventually(lambda: "NO-CARRIER" in linux.link(name)["flags"], "the carrier to go")
            host.bring_up()
            answer_for_all_gateways(host)
            eventually(lambda: linux.link(name)["operstate"] != "DOWN", "the carrier to come")
        assert_same(router, linux)
        assert_routes_alike(router, linux, destinations)


def test_a_dump_beside_changes_loses_no_ipv6_route_and_keeps_no_withdrawn_one(network):
    (_, wan, _), linux, router = three_links(network)

    def batch(verb, group):
        return [f"route {verb} 2001:db8:{group}:{n:x}::/64 via {wan.address[6]}" for n in range(8000)]

    linux.ip(*batch("add", "a"), *batch("add", "b"))
    wait_for_route(router, "2001:db8:b:1f3f::/64")
    changes = [each for pair in zip(batch("delete", "a"), batch("add", "c")) for each in pair]
    for at in range(100, len(changes), 4000):
        changes[at:at] = [f"address {verb} 198.18.9.1/32 dev lo" for verb in ("add", "delete")]
    with ThreadPoolExecutor() as pool:
        churn = pool.submit(linux.ip, *changes)
        while not churn.done():
            assert router.ask("routes").stdout.count("2001:db8:b:") == 8000
        churn.result()
    assert_same(router, linux)


def test_a_dead_path_is_avoided_until_linux_revives_it(network):
    (_, wan, dmz), linux, router = three_links(network)
    linux.ip(f"route add 198.19.0.0/24 nexthop via {wan.address[4]} nexthop via {dmz.address[4]}")
    for verb, expected in [("delete", {"wan"}), ("add", {"wan", "dmz"})]:
        linux.ip(f"address {verb} {dmz.gateway[4]}/24 dev dmz")
        eventually(lambda: {explain(router, f"198.19.0.{n}")["out"] for n in range(12)} == expected, expected)
        assert ("by dmz as dead" in router.ask("routes").stdout) == (verb == "delete")


def test_the_preferred_advertising_router_is_used_until_its_route_ends(network):
    (lan, wan, dmz), linux, router = three_links(network)
    accept_advertisements(linux, [lan, wan, dmz])
    for host, preference, seconds, expected in [
        (dmz, LOW, 600, "dmz"),
        (wan, HIGH, 600, "wan"),
        (wan, HIGH, 0, "dmz"),
        (wan, MEDIUM, 600, "wan"),
        (wan, MEDIUM, 1, "dmz"),  # Linux announces neither the shorter life nor its end.
        (wan, MEDIUM, 600, "wan"),  # Nor that the expired route is renewed.
    ]:
        advertise(host, preference, seconds)
        eventually(lambda: explain(router, FAR[6])["out"] == expected, expected, timeout=15)
        assert_routes_alike(router, linux, [FAR[6]])


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("way", ["via", "on link"])
def test_a_routes_mtu_holds_for_that_route_alone(network, version, way):
    (lan, wan, _), linux, router = three_links(network)
    far = str(ip_address(wan.address[version]) + 7) if way == "on link" else FAR[version]
    wan.ip(f"address add {far} dev eth0")
    linux.ip(f"route add {far} {'dev wan' if way == 'on link' else 'via ' + wan.address[version]} mtu 1400")
    wait_for_route(router, f"{far}/{32 if version == 4 else 128}")
    headers = 28 if version == 4 else 48
    lan.ping(far, f"-M do -s {1400 - headers}")
    lan.ping(wan.address[version], f"-M do -s {1500 - headers}")
    if version == 4:
        lan.ping(far, "-M dont -s 1450")
        assert wan.counter("IpReasmOKs") > 0
    assert re.search("mtu ?= ?1400", lan.run(f"ping -n -c 1 -M do -s {1401 - headers} {far}", check=False))
    lan.run(f"ip -{version} route flush cache")
    lan.send_over_tcp(wan, far, 1_000_000)


# The codes are those of Linux's ip_error() and ip6_pkt_drop(), as ping names them.
@pytest.mark.parametrize(
    "kind, answers",
    [
        ("prohibit", {4: "Packet filtered", 6: "Administratively prohibited"}),
        ("unreachable", {4: "Host Unreachable", 6: "No route"}),
        ("throw", {4: "Net Unreachable", 6: "No route"}),
    ],
)
def test_a_route_that_rejects_gives_linuxs_icmp_code(network, kind, answers):
    (lan, _, _), linux, router = three_links(network)
    for version, answer in answers.items():
        linux.ip(f"route add {kind} {FAR[version]}")
        wait_for_route(router, f"{FAR[version]}/{32 if version == 4 else 128}")
        assert answer in lan.run(f"ping -n -c 1 {FAR[version]}", check=False)
    assert router.status()["drops"]["no_route"] == 2


def test_a_route_into_a_tunnel_is_listed_as_unusable_and_has_no_fallback(network, sluice):
    (_, wan, _), linux, router = three_links(network)
    linux.ip(
        "link add tunnel up type veth peer name other",
        "link set other up",
        "route add 198.19.0.0/24 dev tunnel metric 1",
        f"route add 198.19.0.0/24 via {wan.address[4]} metric 2 mtu 1400",
    )
    assert_same(router, linux)
    assert explain(router, FAR[4])["reason"] == "no_route"
    assert router.ask("routes", FAR[4]).stdout.splitlines() == [
        "198.19.0.0/24 dev tunnel proto boot metric 1  # unusable: tunnel is not an interface of Sluice",
        "198.19.0.0/24 via 198.18.1.2 dev wan proto boot metric 2 mtu 1400",
    ]
    assert [each["usable"] for each in json.loads(router.ask("routes", "--json", FAR[4]).stdout)] == [
        False,
        True,
    ]

    wan.ip("link set eth0 down")
    eventually(lambda: "unusable: wan is down" in router.ask("routes", FAR[4]).stdout, "the link to go down")
    (network.folder / "saved").write_text(router.ask("routes", FAR[4]).stdout)
    config = {"interfaces": network.interfaces, "routes": [{"file": "saved"}]}
    (network.folder / "copy.yaml").write_text(json.dumps(config))
    assert (
        "198.18.1.2 on wan"
        in sluice(
            "explain", "-c", "copy.yaml", "--src", "198.18.0.2", "--dst", FAR[4], "--proto", "udp"
        ).stdout
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_metrics_compete_only_if_the_config_says_so(network, version):
    prefix = f"{FAR[version]}/{32 if version == 4 else 128}"
    routes = [{"prefix": prefix, "via": "198.18.2.2" if version == 4 else "2001:db8:2::2", "metric": 200}]
    (lan, wan, dmz), linux, router = three_links(network, routes=routes)
    linux.ip(f"route add {prefix} via {wan.address[version]} metric 10")
    eventually(lambda: re.search(f"warning: .*{prefix}.*compare_metrics", router.log()), "the notice")
    assert explain(router, FAR[version])["out"] == "dmz"

    kernel = {"netns": linux.path, "compare_metrics": True}
    router.write_config({"interfaces": network.interfaces, "kernel": kernel, "routes": routes})
    assert "kernel.compare_metrics: false -> true" in router.ask("reload").stdout
    assert explain(router, FAR[version])["out"] == "wan"
    assert router.ask("routes", FAR[version]).stdout.split()[4] == "wan"
    wan.ip("link set eth0 down")
    wait_for_uplink(router, FAR[version], "dmz")
    wan.bring_up()
    wait_for_uplink(router, FAR[version], "wan")
    linux.ip(f"route add {prefix} via {lan.address[version]} metric 200", f"route delete {prefix} metric 10")
    wait_for_uplink(router, FAR[version], "dmz")
    dmz.ip("link set eth0 down")
    wait_for_uplink(router, FAR[version], "lan")


def test_too_many_next_hops_stop_only_their_own_routes_and_only_while_they_last(network):
    (_, wan, _), linux, router = three_links(network)
    linux.ip(f"route add 203.0.113.0/24 via {wan.address[4]}", f"route add 192.0.2.0/24 via {wan.address[4]}")
    paths = [f"nexthop via {ip_address('198.18.3.0') + n} dev wan onlink" for n in range(66_000)]
    linux.ip(
        *(f"route add 198.51.100.1 metric {n} {' '.join(paths[n:n + 50])}" for n in range(0, len(paths), 50))
    )
    eventually(lambda: "more than 65535 next hops" in router.log(), "the error")
    linux.ip("route delete 203.0.113.0/24", "route add 198.19.255.0/24 via 198.18.0.77")
    wait_for_route(router, "198.19.255.0/24")
    assert [explain(router, each)["out"] for each in ("192.0.2.1", "203.0.113.1", "198.19.255.1")] == [
        "wan",
        None,
        None,
    ]
    assert "unusable: there are too many next hops" in router.ask("routes", "198.19.255.1").stdout
    linux.run("ip route flush 198.51.100.1")
    wait_for_uplink(router, "198.19.255.1", "lan")


def test_a_long_listing_has_each_route_of_both_sources_once_and_in_order(network):
    ours = [f"{ip_address('198.19.0.0') + n}/32" for n in range(0, 30_000, 3)]
    theirs = [f"{ip_address('198.19.0.0') + n}/32" for n in [*range(6000), *range(6000, 40_000, 20)]]
    (network.folder / "routes").write_text(
        "".join(f"{each} via 198.18.1.2\n" for each in reversed(ours + ours[:1]))
    )
    _, linux, router = three_links(network, routes=[{"file": str(network.folder / "routes")}])
    linux.ip(*(f"route add {each} via 198.18.2.2" for each in theirs))
    wait_for_route(router, theirs[-1])
    listed = [
        (each["prefix"], each["protocol"]) for each in json.loads(router.ask("routes", "--json").stdout)
    ]
    expected = [(each, "config") for each in ours + ours[:1]] + [(each, "boot") for each in theirs]
    expected.sort(key=lambda row: ip_address(row[0][:-3]))
    assert [row for row in listed if row[0].startswith("198.19.")] == expected
    assert len(router.ask("routes").stdout.splitlines()) == len(of_router(router)) == len(listed)


def test_a_route_between_two_ipv6_paths_takes_over_when_the_first_goes(network):
    (_, wan, dmz), linux, router = three_links(network)
    ways = [f"via {wan.address[6]}", "dev lan", f"via {dmz.address[6]}"]
    linux.ip(*(f"route append {FAR[6]} {way}" for way in ways))
    linux.ip(*(f"address {verb} 198.18.9.1/32 dev lo" for verb in ("add", "delete")))
    assert_same(router, linux)
    linux.ip(f"route delete {FAR[6]} {ways[0]}")
    wait_for_uplink(router, FAR[6], "lan")
    assert_routes_alike(router, linux, [FAR[6]])


@pytest.mark.parametrize("version", VERSIONS)
def test_an_automatic_tcp_mss_fits_a_routes_mtu(network, version):
    (lan, wan, _), linux, router = three_links(network, rules=[{"action": "continue", "tcp_mss": "auto"}])
    linux.ip(f"route add {wan.address[version]} dev wan mtu 1300")
    wait_for_route(router, f"{wan.address[version]}/{32 if version == 4 else 128}")
    with wan.socket(family_of(FAR[version])) as server, lan.socket(family_of(FAR[version])) as client:
        server.bind((wan.address[version], 0))
        server.listen()
        client.connect(server.getsockname())
        with server.accept()[0] as accepted:
            timestamps = 12
            expected = 1300 - (40 if version == 4 else 60) - timestamps
            for end in (client, accepted):
                assert end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) == expected
