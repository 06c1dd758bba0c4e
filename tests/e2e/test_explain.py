"""`check` and `explain`."""

import contextlib
import json
import re
from ipaddress import IPv6Address

import pytest
import yaml
from kernel_tables import wait_for_route

CONFIG = r"""interfaces:
  - {name: lan, device: "linux:none0", addresses: [198.18.0.1/24]}
  - {name: wan, device: "0000:03:00.0", addresses: [198.18.1.1/24]}
routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}
  - {file: table.txt, via: 198.18.1.3}
  - {prefix: 203.0.113.0/24, blackhole: true}
rules:
  - {name: no-telnet, proto: tcp, dport: 20-23, action: drop}
  - {name: "voice \"a\",\nb", in: wan, proto: udp, dscp: 46, via: 198.18.0.9}
  - {name: secret, proto: tcp, payload: 'a\x00b', action: drop}
  - {name: pieces, fragment: true, action: drop}
  - {name: ssh, src: 10.0.0.0/8, proto: tcp, dport: 22}
"""


@pytest.fixture(autouse=True)
def config(tmp_path):
    (tmp_path / "router.yaml").write_text(CONFIG)
    (tmp_path / "table.txt").write_text("192.0.0.0/8\n192.0.2.0/24\n")


def explain(sluice, words, **options):
    return sluice("explain", "-c", "router.yaml", "--src", "10.0.0.1", *words.split(), **options)


@pytest.mark.parametrize(
    "words, expected",
    [
        (
            "--dst 192.0.2.1 --proto TCP --dport 023",
            {
                "action": "drop",
                "reason": "rule",
                "rule": "no-telnet",
                "rule_at": "router.yaml:9",
                "out": None,
            },
        ),
        (
            "--dst 192.0.2.1 --proto tcp --dport 80",
            {
                "rule": None,
                "out": "wan",
                "next_hop": "198.18.1.3",
                "route_at": "table.txt:2",
                "awaited_rule": "secret",
            },
        ),
        (
            "--dst 192.0.2.1 --proto udp --in wan",
            {"rule": 'voice "a",\nb', "out": "lan", "next_hop": "198.18.0.9", "route": None, "dscp": 46},
        ),
        ("--dst 198.18.0.7 --proto icmp", {"next_hop": "198.18.0.7", "route_at": "router.yaml:2"}),
        ("--dst 198.18.1.1 --proto icmp", {"action": "local", "reason": None}),
        ("--dst 203.0.113.5 --proto 47", {"reason": "blackhole", "route_at": "router.yaml:7"}),
        ("--dst 192.0.2.1 --proto tcp --fragment", {"rule": "pieces"}),
        (r"--dst 192.0.2.1 --proto tcp --payload ..a\x00b", {"rule": "secret", "awaited_rule": None}),
    ],
)
def test_explain_as_json(sluice, words, expected):
    report = json.loads(explain(sluice, words + " --json").stdout)
    assert {key: report[key] for key in expected} == expected


def test_explain_as_text_gives_each_place_and_keeps_a_name_on_one_line(sluice):
    assert explain(sluice, "--dst 192.0.2.1 --proto udp --in wan").stdout.splitlines() == [
        "action    forward",
        r'rule      voice "a",\nb (router.yaml:10)',
        "route     the rule's via (router.yaml:10)",
        "next hop  198.18.0.9 on lan (router.yaml:10)",
        "marking   DSCP 46 (router.yaml:10)",
    ]


@pytest.mark.parametrize(
    "words, message",
    [
        ("--dst 2001:db8::1 --proto tcp", "both be IPv4"),
        ("--dst 192.0.2 --proto tcp", "--dst: "),
        ("--dst 192.0.2.1 --proto tcp --dport 65536", "--dport: "),
        ("--dst 192.0.2.1 --proto tcp,udp", "ask about each in turn"),
        ("--dst 192.0.2.1 --proto tcp --in lam", "did you mean 'lan'"),
        (r"--dst 192.0.2.1 --proto tcp --payload \x4", "two hexadecimal digits"),
    ],
)
def test_explain_refuses_a_wrong_call(sluice, words, message):
    assert message in explain(sluice, words, status=2).stderr


@pytest.mark.parametrize(
    "src, options, interface, grounds",
    [
        ("192.0.2.1", [], "lan", "assumed as the first interface; --in"),
        ("192.0.2.1", ["--in", "auto"], "wan", "by the route back"),
        ("198.18.1.1", ["--in", "auto"], "wan", "by the route back"),
        ("198.18.0.9", ["--in", "auto"], "lan", "by the route back"),
        ("203.0.113.1", ["--in", "auto"], "lan", "assumed as the first interface, because no route"),
    ],
)
def test_explain_shows_the_interface_that_it_chose(sluice, src, options, interface, grounds):
    words = ["explain", "-c", "router.yaml", "--src", src, "--dst", "192.0.2.7", "--proto", "udp"]
    assert sluice(*words, *options).stdout.splitlines()[-1].startswith(f"in        {interface}, {grounds}")
    named = json.loads(sluice(*words, "--in", interface, "--json").stdout)
    assert (named["in"], named["in_assumed"]) == (interface, False)
    assert json.loads(sluice(*words, *options, "--json").stdout) == named | {"in_assumed": True}


OFFICE = [{"state": ["established", "related"]}, {"in": "lan"}]


@pytest.mark.parametrize(
    "rules, default, exposed",
    [
        (OFFICE, "drop", "wan"),
        ([], "reject", "[lan, wan]"),
        ([{"in": "wan", "out": "lan", "action": "drop"}], "forward", "wan"),
        ([{"local": True}, *OFFICE, {"action": "drop"}], "forward", "wan"),
        ([*OFFICE, {"local": True, "dport": 22, "action": "drop"}], "drop", "wan"),
        ([*OFFICE, {"local": True, "src": "0.0.0.0/0", "action": "drop"}], "drop", "wan"),
        (
            [*OFFICE, {"local": True, "dport": 22}, {"local": True, "in": "wan", "action": "drop"}],
            "drop",
            None,
        ),
        ([*OFFICE, {"local": True, "in": "wan"}], "drop", None),
        ([*OFFICE, {"action": "reject"}], "forward", None),
        ([{"src": "192.0.2.0/24", "action": "drop"}], "forward", None),
    ],
)
def test_check_warns_where_only_transit_traffic_is_dropped(sluice, tmp_path, rules, default, exposed):
    interfaces = [
        {"name": name, "device": f"net_null{n}", "addresses": [f"198.18.{n}.1/24", f"2001:db8:{n}::1/64"]}
        for n, name in enumerate(["lan", "wan"])
    ]
    config = {"interfaces": interfaces, "rules": rules, "default_action": default}
    for kernel, expected in [({"kernel": {"netns": "router"}}, exposed), ({}, None)]:
        (tmp_path / "c.yaml").write_text(json.dumps(config | kernel))
        found = re.search("own ports are open on (.*), although", sluice("check", "-c", "c.yaml").stderr)
        assert (found and found[1]) == expected


@pytest.mark.root
def test_a_router_warns_of_open_ports_and_explains_by_linuxs_routes(network):
    _, outside, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    config = {"interfaces": network.interfaces, "kernel": {"netns": linux.path}, "default_action": "drop"}
    router = network.start(**config, rules=OFFICE)
    advice = yaml.safe_load(re.search(r"own ports are open on wan.* Add (\{.*?\})", router.log())[1])
    for rules, warnings, error in [
        ([*OFFICE, advice | {"action": "reject"}], 1, ConnectionRefusedError),
        (OFFICE, 2, None),
    ]:
        router.write_config(config | {"rules": rules})
        assert router.ask("reload").returncode == 0
        assert router.log().count("own ports are open") == warnings
        with linux.socket() as server, outside.socket() as client:
            server.bind(("", 22))
            server.listen()
            with pytest.raises(error) if error else contextlib.nullcontext():
                client.connect((outside.gateway[4], 22))

    linux.ip(f"route add 203.0.113.0/24 via {outside.address[4]}")
    wait_for_route(router, "203.0.113.0/24")
    words = "explain --src 203.0.113.9 --dst 198.18.0.2 --proto udp --json".split()
    answers = [json.loads(router.ask(*words, *more).stdout) for more in ([], ["--in", "auto"])]
    assert [(each["in"], each["action"]) for each in answers] == [("lan", "forward"), ("wan", "drop")]


@pytest.mark.parametrize(
    "words, message",
    [
        ("chek -c router.yaml", "unknown command 'chek'; did you mean 'check'?"),
        ("check -c router.yaml one two --three", "not expected: one two --three;"),
        ("replay in.pcap --policy lru,sp", "sluice sim CAPTURE --policy lru,sp"),
    ],
)
def test_a_wrong_command_line_gets_advice_that_works(sluice, words, message):
    assert message in sluice(*words.split(), status=2).stderr


def test_what_cannot_mean_what_it_says_is_pointed_out(sluice, tmp_path):
    (tmp_path / "tracked.yaml").write_text(
        """interfaces: [{name: lan, device: net_null0, addresses: 198.18.0.1/24}]
rules:
  - {fragment: true, action: drop}
  - {proto: icmp, src: "2001:db8::/32", action: drop}
  - {state: established}
nat:
  - {proto: tcp, dport: 80, dnat: "198.18.0.1:3128"}
  - {proto: tcp, dport: 81, dnat: "198.18.0.2:3128"}
"""
    )
    warnings = sluice("check", "-c", "tracked.yaml").stderr
    assert re.search(r"tracked.yaml:3:.* never matches", warnings)
    assert re.search(r"tracked.yaml:4:.* matches no ping", warnings)
    assert re.findall(r"tracked.yaml:(\d+):.* to the router itself", warnings) == ["7"]
    ask = "explain -c tracked.yaml --src 2001:db8::1 --dst 2001:db8::2 --proto".split()
    assert "ask without --fragment" in sluice(*ask, "udp", "--fragment", status=2).stderr
    assert "give the other --proto" in sluice(*ask, "icmp").stderr
    assert "give the other --proto" not in sluice(*ask, "icmpv6").stderr
    assert "extension header" in sluice(*ask, "ah").stderr
    assert "extension header" not in sluice(*ask, "esp").stderr


def test_check_sums_up_and_warns_of_a_hidden_rule(sluice):
    done = sluice("check", "-c", "router.yaml")
    assert done.stdout == "router.yaml is valid: 2 interfaces, 4 routes, 5 rules, 1 payload pattern\n"
    (warning,) = done.stderr.splitlines()
    assert "router.yaml:13:" in warning and "'ssh'" in warning and "'no-telnet' at router.yaml:9" in warning


def test_check_bounds_its_warnings(sluice, tmp_path):
    (tmp_path / "same.rules").write_text("@10.0.0.0/8 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF\n" * 100)
    (tmp_path / "router.yaml").write_text(CONFIG + "  - {file: same.rules}\n")
    warnings = sluice("check", "-c", "router.yaml").stderr.splitlines()
    assert len(warnings) == 21 and "80 more" in warnings[-1]
    assert len(sluice("check", "-c", "router.yaml", "--all").stderr.splitlines()) == 100


def test_check_gives_the_line_and_reason_of_a_bad_pattern(sluice, tmp_path):
    (tmp_path / "router.yaml").write_text(CONFIG + r"  - {payload: '(a)\1'}")
    error = sluice("check", "-c", "router.yaml", status=2).stderr
    assert "router.yaml:14:" in error and "Back-references are unsupported" in error


OWN_MACS = """interfaces:
  - {name: lan, device: "linux:none0", mac: "02:00:00:aa:bb:cc"}
  - {name: guests, parent: lan, vlan: 7}
  - {name: wan, device: "0000:03:00.0"}
"""


@pytest.mark.parametrize(
    "interface, action, warns",
    [("lan", "local", False), ("guests", "local", False), ("wan", "drop", True)],
)
def test_the_link_local_address_of_a_mac_is_local_on_its_own_link(sluice, tmp_path, interface, action, warns):
    (tmp_path / "own.yaml").write_text(OWN_MACS)
    packet = "--src fe80::2 --dst fe80::ff:feaa:bbcc --proto icmpv6".split()
    done = sluice("explain", "-c", "own.yaml", "--json", "--in", interface, *packet)
    assert json.loads(done.stdout)["action"] == action
    assert ("local if 'wan' has the MAC 02:00:00:aa:bb:cc" in done.stderr) == warns


@pytest.mark.root
@pytest.mark.parametrize("device", ["linux:lan", "net_af_packet0,iface=lan", "net_tap0,iface=lan"])
def test_it_agrees_with_the_router_about_a_link_local_address(network, sluice, device):
    """It may only call an address a martian, without a warning, if the router does not answer there."""
    host = network.add_host("lan", device, cable="tap" not in device)
    router = network.start()
    if "tap" in device:
        network.middle.ip("link set lan down", f"link set lan netns {host.path} name eth0")
        host.bring_up()
    host.ping(host.gateway[4])
    mac = bytes.fromhex(
        host.ip(f"neighbour show {host.gateway[4]}").split("lladdr ")[1][:17].replace(":", "")
    )
    address = IPv6Address(b"\xfe\x80" + bytes(6) + bytes([mac[0] ^ 2, *mac[1:3], 0xFF, 0xFE, *mac[3:]]))
    host.ping(f"{address}%eth0")
    with network.inside():
        packet = f"--src fe80::2 --dst {address} --proto icmpv6".split()
        done = sluice("explain", "-c", router.folder / "router.yaml", "--json", *packet)
    assert json.loads(done.stdout)["action"] == ("drop" if "tap" in device else "local")
    assert ("set its 'mac'" in done.stderr) == ("tap" in device)
