"""BIRD, FRR, dnsmasq and keepalived run on the router's taps."""

import re
import subprocess
import time
from types import SimpleNamespace

import daemons
import pytest
import yaml
from conftest import ROOT
from daemons import Bird, Frr, bird_peering
from harness import TIMEOUT, eventually
from kernel_tables import assert_same, of_router, wait_for_route

pytestmark = pytest.mark.root
FAR = {4: "198.19.0.1", 6: "2001:db8:f::1"}
OSPF = """protocol ospf { ipv4 { import all; export all; };
    area 0 { interface "%s" { type ptp; hello 1; }; %s }; }
"""
ANNOUNCE_LAN = 'protocol direct { ipv4; ipv6; interface "lan"; }\n'
FRR_BGP = """
route-map any permit 1
router bgp 65000
 bgp router-id 198.18.0.1
 no bgp ebgp-requires-policy
 coalesce-time 0
%s
 address-family ipv4 unicast
  network 198.18.0.0/24
"""


def add_peer(network, name):
    """A neighbouring router that has the FAR addresses, and no route back until it learns one."""
    peer = network.add_host(name)
    peer.ip(
        "route delete default", "route delete ::/0", *[f"address add {each} dev lo" for each in FAR.values()]
    )
    return peer


def edge(network, **config):
    lan, peer, linux = network.add_host("lan"), add_peer(network, "wan"), network.add_namespace()
    config["kernel"] = {"netns": linux.path}
    return SimpleNamespace(lan=lan, peer=peer, linux=linux, config=config, router=network.start(**config))


def reaches_far(net, version, protocol):
    wait_for_route(net.router, f"{FAR[version]}/{32 if version == 4 else 128}")
    assert of_router(net.router, FAR[version])[0][3] == protocol
    assert "ttl=63" in net.lan.ping(FAR[version])
    assert_same(net.router, net.linux)


def link_local(namespace, device):
    return eventually(
        lambda: namespace.run(f"ip -br -6 address show {device} scope link").split()[2:], "an address"
    )[0][:-3]


@pytest.mark.parametrize("daemon", ["bird", "frr"])
def test_ebgp(network, daemon):
    net = edge(network)

    def peerings(local_as, addresses):
        return "".join(bird_peering(local_as, addresses[v], f"ipv{v}") for v in (4, 6))

    peer = Bird(network, net.peer, "198.18.1.2", peerings(65001, net.peer.gateway))
    if daemon == "bird":
        Bird(network, net.linux, "198.18.0.1", ANNOUNCE_LAN + peerings(65000, net.peer.address))
    else:
        neighbors = " neighbor 198.18.1.2 remote-as external\n neighbor 2001:db8:1::2 remote-as external"
        ipv6 = " address-family ipv6 unicast\n  neighbor 2001:db8:1::2 activate\n  network 2001:db8::/64\n"
        Frr(network, net.linux, ["bgpd"], FRR_BGP % neighbors + ipv6)
    for version in (4, 6):
        reaches_far(net, version, {"bird": "bird", "frr": "bgp"}[daemon])
    peer.ask("disable direct1")
    wait_for_route(net.router, f"{FAR[4]}/32", present=False)
    assert "Net Unreachable" in net.lan.run(f"ping -n -c 1 {FAR[4]}", check=False)


@pytest.mark.parametrize("daemon", ["bird", "frr"])
def test_unnumbered_ebgp(network, daemon):
    lan, peer, linux = network.add_host("lan"), add_peer(network, "wan"), network.add_namespace()
    del network.interfaces[1]["addresses"]
    peer.ip("address flush dev eth0 scope global")
    net = SimpleNamespace(lan=lan, linux=linux, router=network.start(kernel={"netns": linux.path}))

    def peering(local_as, address, device):
        return bird_peering(local_as, f"{address}%{device}", channel="extended next hop;")

    announces = 'protocol radv { interface "eth0" { max ra interval 4; }; }\n'
    Bird(network, peer, "198.18.1.2", announces + peering(65001, link_local(linux, "wan"), "eth0"))
    if daemon == "bird":
        Bird(network, linux, "198.18.0.1", ANNOUNCE_LAN + peering(65000, link_local(peer, "eth0"), "wan"))
    else:
        Frr(network, linux, ["bgpd"], FRR_BGP % " neighbor wan interface remote-as external")
    reaches_far(net, 4, {"bird": "bird", "frr": "bgp"}[daemon])
    assert of_router(net.router, FAR[4])[0][4] == [(link_local(peer, "eth0"), "wan")]


@pytest.mark.parametrize("daemon", ["bird", "frr"])
def test_ospf(network, daemon):
    net = edge(network)
    Bird(network, net.peer, "198.18.1.2", OSPF % ("eth0", ""))
    if daemon == "bird":
        Bird(network, net.linux, "198.18.0.1", OSPF % ("wan", 'interface "lan" { stub; };'))
    else:
        settings = ["network point-to-point", "hello-interval 1", "dead-interval 4"]
        wan = "interface wan\n" + "".join(f" ip ospf {each}\n" for each in settings)
        Frr(network, net.linux, ["ospfd"], wan + "router ospf\n network 198.18.0.0/23 area 0\n")
    reaches_far(net, 4, {"bird": "bird", "frr": "ospf"}[daemon])


@pytest.mark.parametrize("daemon", ["bird", "frr"])
def test_with_bfd_traffic_leaves_a_silent_neighbor(network, daemon):
    """BGP alone would take minutes. `pytest -rP` shows the time that it took."""
    lan, linux = network.add_host("lan"), network.add_namespace()
    best, other = peers = [add_peer(network, name) for name in ("wan", "spare")]
    router = network.start(kernel={"netns": linux.path})
    birds = [
        Bird(network, peer, peer.address[4], bird_peering(65001 + n, peer.gateway[4], options="bfd;"))
        for n, peer in enumerate(peers)
    ]
    if daemon == "bird":
        liking = ["preference 200;", ""]
        both = [bird_peering(65000, p.address[4], options="bfd;", channel=c) for p, c in zip(peers, liking)]
        own = Bird(network, linux, "198.18.0.1", ANNOUNCE_LAN + "".join(both))
    else:
        profile = (
            "bfd\n profile fast\n  receive-interval 100\n  transmit-interval 100\n  detect-multiplier 4\n"
        )
        settings = [
            "remote-as external",
            "update-source {0}",
            "bfd profile fast",
            "weight {1}",
            "timers connect 1",
        ]
        neighbors = [
            f" neighbor {peer.address[4]} {setting.format(peer.gateway[4], weight)}"
            for peer, weight in zip(peers, (2, 1))
            for setting in settings
        ]
        own = Frr(network, linux, ["bfdd", "bgpd"], profile + FRR_BGP % "\n".join(neighbors))
    eventually(lambda: all(bird.sessions("BFD") and bird.sessions() for bird in birds), "BFD to come up")
    eventually(lambda: all("198.18.0.0" in peer.run("ip route") for peer in peers), "the routes back")
    eventually(
        lambda: [row[4] for row in of_router(router, FAR[4])] == [[("198.18.1.2", "wan")]], "the best route"
    )
    lan.ping(FAR[4])
    assert (best.counter("IcmpInEchos") > 0, other.counter("IcmpInEchos")) == (True, 0)

    # FRR may start a session afresh when BGP comes up, and one that is not up cannot go down.
    eventually(lambda: len(own.sessions("BFD")) == 2, "BFD to be up at the router")
    time.sleep(1)  # FRR 10 ignores a failure in the same second in which BGP came up.
    silence = "table inet t { chain c { type filter hook %s priority 0; policy drop; }; }\n"
    best.run("nft -f -", stdin=silence % "input" + silence.replace(" t ", " u ") % "output")
    began = time.monotonic()
    lan.ping(FAR[4], "-i 0.02")
    print(f"traffic moved after {time.monotonic() - began:.2f} s")
    assert other.counter("IcmpInEchos") > 0


def test_a_flood_at_the_router_leaves_its_peering_up(network):
    net = edge(network)
    options = "bfd; hold time 3;"
    peer = Bird(network, net.peer, "198.18.1.2", bird_peering(65001, "198.18.1.1", options=options))
    Bird(network, net.linux, "198.18.0.1", ANNOUNCE_LAN + bird_peering(65000, "198.18.1.2", options=options))
    before = eventually(lambda: peer.sessions("BFD") and peer.sessions(), "the peering")
    with net.lan.udp(4) as flood:
        flood.setsockopt(17, 103, 16)  # UDP_SEGMENT, so that each send is 64 packets
        end = time.monotonic() + 4
        while time.monotonic() < end:
            flood.sendto(bytes(1024), ("198.18.1.1", 9))
    assert net.router.status()["drops"]["host_queue_full"] > 0
    assert [each[:7] for each in peer.sessions()] == [each[:7] for each in before]
    assert "Last error" not in peer.ask("show protocols all")


def test_after_kill_9_it_forwards_again_by_itself(network):
    net = edge(network)
    Bird(network, net.peer, "198.18.1.2", bird_peering(65001, "198.18.1.1"))
    own = Bird(network, net.linux, "198.18.0.1", ANNOUNCE_LAN + bird_peering(65000, "198.18.1.2"))
    reaches_far(net, 4, "bird")
    net.router.kill()
    net.router = network.start(**net.config)
    reaches_far(net, 4, "bird")
    assert own.process.poll() is None


def test_a_router_of_the_kubernetes_fleet_announces_and_withdraws_itself(network):
    config_map, daemon_set = yaml.safe_load_all((ROOT / "docker/kubernetes.yaml").read_text())
    files, containers = config_map["data"], daemon_set["spec"]["template"]["spec"]["containers"]
    node = yaml.safe_load(files["node-a.yaml"])
    lan, wan, linux = add_peer(network, "lan"), network.add_host("wan"), network.add_namespace()
    for ours, theirs in zip(network.interfaces, node["interfaces"]):
        ours["addresses"] = theirs["addresses"]
    wan.ip("route replace default via 198.18.1.11")
    network.start(kernel={"netns": linux.path})
    bird = Bird(network, lan, "198.18.0.2", bird_peering(65001, "198.18.0.11"))
    frr = Frr(network, linux, ["bgpd"], files["frr.conf"])
    eventually(lambda: "default via 198.18.0.11" in lan.run("ip route"), "the announcement")
    lan.ping(wan.address[4])

    def is_ready():
        *shell, probe = containers[1]["readinessProbe"]["exec"]["command"]
        probe = probe.replace("vtysh", f"vtysh --vty_socket {frr.folder}")
        return subprocess.run([*shell, probe], timeout=TIMEOUT).returncode == 0

    assert not is_ready(), "one of the two sessions is down"
    Bird(network, wan, "198.18.1.2", bird_peering(65002, "198.18.1.11"))
    eventually(is_ready, "both sessions")
    frr.load(files["withdraw.conf"])
    eventually(lambda: "default" not in lan.run("ip route"), "the withdrawal")
    assert bird.sessions()


def test_a_host_gets_its_addresses_from_dnsmasq(network):
    net = edge(network)
    net.lan.ip("address flush dev eth0 scope global", "route delete ::/0")
    net.peer.bring_up()
    folder = daemons.folder_for(network)
    ranges = ["--dhcp-range=198.18.0.77,198.18.0.77", "--dhcp-range=2001:db8::,ra-only", "--enable-ra"]
    quiet = ["--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--leasefile-ro"]
    daemons.start(network, net.linux, ["dnsmasq", *quiet, "--interface=lan", *ranges])
    script = folder / "bound"
    script.write_text(
        '#!/bin/sh\n[ "$1" = bound ] || exit 0\n'
        "ip address add $ip/$mask dev eth0; ip route add default via $router\n"
    )
    script.chmod(0o755)
    assert "lease of 198.18.0.77" in net.lan.run(f"busybox udhcpc -i eth0 -f -q -n -T 1 -t 20 -s {script}")
    net.lan.ping(net.peer.address[4])
    eventually(lambda: "default via fe80" in net.lan.run("ip -6 route"), "a router advertisement")
    net.lan.ping(net.peer.address[6])


@pytest.mark.parametrize("has_default_route", [False, True])
def test_a_dhcp_client_on_a_tap_gets_its_unicast_offer(network, has_default_route):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    del network.interfaces[1]["addresses"]
    routes = [{"prefix": "0.0.0.0/0", "via": lan.address[4]}] * has_default_route
    rules = [{"proto": "udp", "dport": 68, "dst": "198.18.0.0/24"}, {"action": "drop"}]
    network.start(kernel={"netns": linux.path}, routes=routes, rules=rules[: 1 if has_default_route else 2])
    quiet = ["--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--leasefile-ro"]
    daemons.start(
        network, wan, ["dnsmasq", *quiet, "--interface=eth0", "--dhcp-range=198.18.1.77,198.18.1.77"]
    )
    assert "lease of 198.18.1.77" in linux.run("busybox udhcpc -i wan -f -q -n -T 1 -t 20 -s /bin/true")

    # An answer to a client behind the router is forwarded.
    answer = b"\x02" + bytes(27) + bytes.fromhex(lan.mac.replace(":", "")) + bytes(210)
    wan.ip(f"neighbor replace 198.18.1.1 lladdr {linux.link('wan')['address']} dev eth0")
    with lan.udp(4, 68) as client, wan.udp(4) as server:
        server.sendto(answer, client.getsockname())
        assert client.recv(999) == answer


def test_with_the_manuals_bird_config_bgp_is_back_soon_after_a_restart(network):
    net = edge(network)
    manual = re.search(
        r"protocol bgp \{.*?^\}", (ROOT / "docs/routing.md").read_text(), re.DOTALL | re.MULTILINE
    )[0]
    Bird(network, net.peer, "198.18.1.2", bird_peering(65001, "198.18.1.1", options="bfd;"))
    Bird(network, net.linux, "198.18.0.1", ANNOUNCE_LAN + manual)
    reaches_far(net, 4, "bird")
    net.router.stop()
    eventually(lambda: FAR[4] not in net.linux.run("ip route"), "the session to end")
    net.router = network.start(**net.config)
    reaches_far(net, 4, "bird")  # It would give up before BIRD's default wait of 60 s is over.


@pytest.mark.parametrize("mac", ["", "use_vmac"])
def test_keepalived_moves_a_gateway_between_two_routers(network, mac):
    lan, wan = network.add_host("lan", cable=False), network.add_host("wan", cable=False)
    for name, host in (("lan", lan), ("wan", wan)):
        network.plug(name, host)
        network.middle.ip(f"link add {name}-switch up type bridge", f"link set {name} master {name}-switch")
    routers = []
    for n in (11, 12):
        interfaces, config = [], ""
        for subnet, name in enumerate(("lan", "wan")):
            network.middle.ip(
                f"link add {name}{n} up type veth peer name to-{name}{n}",
                f"link set to-{name}{n} master {name}-switch up",
            )
            interfaces.append(
                {"name": name, "device": f"linux:{name}{n}", "addresses": [f"198.18.{subnet}.{n}/24"]}
            )
            config += f"""vrrp_instance {name} {{\n version 3\n interface {name}
                virtual_router_id {subnet + 1}\n priority {200 - n}\n advert_int 0.2\n {mac}
                virtual_ipaddress {{\n 198.18.{subnet}.1/24\n }}\n }}\n"""
        linux, folder = network.add_namespace(), daemons.folder_for(network)
        routers.append((network.start(interfaces=interfaces, kernel={"netns": linux.path}), linux))
        (folder / "config").write_text(config)
        files = ["-f", folder / "config", "-p", folder / "pid", "-r", folder / "vrrp.pid"]
        network.cleanup.callback(daemons.stop, daemons.start(network, linux, ["keepalived", "-nlGP", *files]))

    for router, linux in routers:
        eventually(
            lambda: all(f"198.18.{n}.1/" in linux.run("ip address") for n in (0, 1)), "it to be master"
        )
        lan.ping(wan.address[4])
        assert "ttl=64" in lan.ping(lan.gateway[4])
        before = router.status()["packets"]["forwarded"]
        lan.send_over_tcp(wan, wan.address[4], 1_000_000)
        assert router.status()["packets"]["forwarded"] > before + 10
        assert ("00:00:5e:00:01:01" in lan.run("ip neighbor")) == bool(mac)
        router.kill()
