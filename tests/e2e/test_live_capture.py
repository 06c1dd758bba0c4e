"""`sluice capture` shows a running router's packets with their verdicts."""

import re
import select
import signal
import socket
import subprocess

import pytest
from harness import TIMEOUT, TWO_WORKERS, eventually
from trunk import add_vlan_host
from virtual_router import router_config, udp_frame, write_capture

RULES = [
    {"name": "no discard", "proto": "udp", "dport": 9, "action": "drop"},
    {"name": "dns", "proto": "udp", "dport": 53},
]


def capture(network, router, *words):
    """Returns once it has begun."""
    command = [network.program, "capture", *words, "--socket", router.folder / "control.sock"]
    process = network.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    assert b"capturing" in process.stderr.readline()
    return process


def verdicts(process):
    """Without the times."""
    lines = process.communicate(timeout=TIMEOUT)[0].decode().splitlines()
    assert process.returncode == 0 and all(re.match(r"\d\d:\d\d:\d\d\.\d{6} ", line) for line in lines)
    return [line.partition(" ")[2] for line in lines]


def send(router, host, address, *ports):
    with host.udp(4, 4000) as out:
        for port in ports:
            before = sum(rule["packets"] for rule in router.status()["rules"].values())
            out.sendto(b"hello", (address, port))
            eventually(
                lambda: sum(rule["packets"] for rule in router.status()["rules"].values()) > before,
                "its verdict",
            )


@pytest.mark.root
@pytest.mark.parametrize("lcores", [{"slow_path": []}, {}, TWO_WORKERS | {"spread": "always"}])
def test_lines_and_each_way_to_choose_packets(network, lcores):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start(
        rules=RULES, routes=[{"prefix": "198.19.0.0/16", "via": right.address[4]}], lcores=lcores
    )
    left.ping(right.address[4])
    choices = {
        "filter": ["udp", "src", "port", "4000", "--count", 3],
        "rule": ["--rule", "dns", "--count", 2],
        "drops": ["udp", "--drops", "--count", 1],
        "in": ["udp", "--in", "wan"],
    }
    running = {name: capture(network, router, *words) for name, words in choices.items()}
    send(router, left, "198.19.0.1", 53, 53, 9)
    running["in"].send_signal(signal.SIGINT)
    flow = "udp 198.18.0.2:4000 > 198.19.0.1:{} 47 bytes: "
    dns = [
        flow.format(53) + f"forward in=lan out=wan cache={each} rule=dns route=198.19.0.0/16 via=198.18.1.2"
        for each in ("miss", "hit")
    ]
    dropped = [flow.format(9) + 'drop (rule) in=lan cache=miss rule="no discard"']
    assert {name: verdicts(each) for name, each in running.items()} == {
        "filter": dns + dropped,
        "rule": dns,
        "drops": dropped,
        "in": [],
    }


@pytest.mark.root
def test_tshark_reads_interfaces_comments_and_the_frames_as_they_came(network):
    left, right = network.add_host("lan"), network.add_host("wan")
    router = network.start(nat=[{"out": "wan", "snat": "masquerade"}])
    left.ping(right.address[4])
    piped = capture(network, router, "udp", "--count", 2, "--out", "-")
    with left.udp(4, 4000) as client, right.udp(4, 53) as server:
        client.sendto(b"question", server.getsockname())
        server.sendto(b"answer", server.recvfrom(100)[1])
        assert client.recv(100) == b"answer"
    fields = ["frame.interface_name", "ip.src", "ip.dst", "ip.ttl", "frame.comment"]
    command = ["tshark", "-r", "-", "-T", "fields", *(f"-e{field}" for field in fields)]
    assert subprocess.check_output(command, stdin=piped.stdout, text=True, timeout=TIMEOUT).splitlines() == [
        "lan\t198.18.0.2\t198.18.1.2\t64\t"
        "forward in=lan out=wan cache=miss route=198.18.1.0/24 snat=198.18.1.1:4000",
        "wan\t198.18.1.2\t198.18.1.1\t64\t"
        "forward in=wan out=lan cache=miss route=198.18.0.0/24 dnat=198.18.0.2:4000",
    ]


@pytest.mark.root
@pytest.mark.parametrize("version", [4, 6])
def test_a_filter_sees_through_nat_and_vlan_tags(network, version):
    trunk, outside = network.add_host("trunk"), network.add_host("wan")
    inside = add_vlan_host(network, trunk, 7)
    network.interfaces.append(
        {"name": "lan", "parent": "trunk", "vlan": 7, "addresses": inside.gateway_prefixes}
    )
    router = network.start(
        nat=[
            {"out": "wan", "snat": "masquerade"},
            {"in": "wan", "proto": "udp", "dport": 9, "dnat": inside.address[version]},
        ],
        rules=[*RULES, {"name": "long", "in": "wan", "length": "1000-1500", "action": "drop"}],
    )
    inside.ping(outside.address[version])
    host = f"udp and host {inside.address[version]}"
    request, reply = "forward in=lan", "forward in=wan"
    dropped = ["drop (rule) in=wan"] * 2
    choices = [
        ([host], [request, reply, *dropped]),
        ([host, "--drops"], dropped),
        ([host, "--in", "lan"], [request]),
        ([f"vlan 7 and {host}", "--in", "lan"], [request]),
        ([f"udp and src host {outside.gateway[version]}"], [request]),
        ([f"udp and host {trunk.address[version]}"], []),
    ]
    running = [capture(network, router, *words) for words, _ in choices]
    with inside.udp(version, 4000) as client, outside.udp(version, 53) as server:
        client.sendto(b"question", server.getsockname())
        outer = server.recvfrom(100)[1]
        server.sendto(bytes(1000), outer)
        server.sendto(b"unasked", (outer[0], 9))
        server.sendto(b"answer", outer)
        assert client.recv(100) == b"answer"
    eventually(lambda: router.status()["drops"].get("rule") == 2, "the drops")
    for process, (words, expected) in zip(running, choices):
        process.send_signal(signal.SIGINT)
        shown = [re.search(r"bytes: (.* in=\w+)", line)[1] for line in verdicts(process)]
        assert sorted(shown) == sorted(expected), words


@pytest.mark.root
def test_frames_that_the_parser_stops_are_shown_too(network):
    host = network.add_host("lan")
    router = network.start()
    running = capture(network, router, "ether proto 0x88b5", "--count", 1)
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.sendto(bytes.fromhex("ffffffffffff 020000000002 88b5") + bytes(46), ("eth0", 0))
    assert verdicts(running) == [
        "0x88b5 02:00:00:00:00:02 > ff:ff:ff:ff:ff:ff 60 bytes: drop (unsupported) in=lan cache=unused"
    ]


def test_a_stalled_reader_loses_records_and_no_packet(network, tmp_path):
    router = network.start(**router_config(write_capture(tmp_path / "in.pcap", [udp_frame(1)]), endless=True))
    stalled, killed = capture(network, router), capture(network, router)
    before = router.status()["packets"]["forwarded"]
    eventually(lambda: router.status()["packets"]["forwarded"] > before + 200_000, "forwarding to go on")
    killed.kill()
    assert router.ask("reload").returncode == 0
    stalled.send_signal(signal.SIGINT)
    lines, summary = stalled.communicate(timeout=TIMEOUT)
    shown, lost = map(int, re.findall(rb"\d+", summary))
    assert shown == lines.count(b"\n") > 0 and shown + lost > 200_000 and lost > 0
    capture(network, router)
    assert router.stop()["packets"]["dropped"] == 0


def test_mistakes_are_refused_and_leave_the_file_alone(network):
    router = network.start(interfaces=[{"name": "lan", "device": "net_null0,no-rx=1"}], rules=RULES)
    (router.folder / "old").write_text("kept")
    for words, advice in [
        (["tcp prot 80"], "pcap-filter"),
        (["ip6 protochain 6"], "has a loop"),
        (["--in", "wan"], "there are: lan"),
        (["--rule", "dsn"], "no rule is called 'dsn'"),
    ]:
        done = router.ask("capture", *words, "--out", "old")
        assert done.returncode == 2 and advice in done.stderr, done.stderr
    assert (router.folder / "old").read_text() == "kept"


@pytest.mark.root
def test_the_router_answers_while_a_name_in_a_filter_waits_for_dns(network, tmp_path):
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:1\n")
    script = f'mount --bind {tmp_path}/resolv.conf /etc/resolv.conf && exec {network.program} "$@"'
    network.program = tmp_path / "with-own-dns"
    network.program.write_text(f"#!/bin/sh\nexec unshare --mount sh -c '{script}' - \"$@\"\n")
    network.program.chmod(0o755)
    router = network.start(interfaces=[{"name": "lan", "device": "net_null0,no-rx=1"}])
    with network.middle.socket(socket.AF_INET, socket.SOCK_DGRAM) as dns:
        dns.bind(("127.0.0.1", 53))
        command = [
            network.program,
            "capture",
            "host nowhere.test",
            "--socket",
            router.folder / "control.sock",
        ]
        process = network.spawn(command, stderr=subprocess.PIPE, text=True)
        dns.recv(512, socket.MSG_PEEK)
        assert router.ask("status").returncode == 0 and process.poll() is None

        def deny_each_name():
            while select.select([dns], [], [], 0)[0]:
                query, sender = dns.recvfrom(512)
                dns.sendto(query[:2] + b"\x81\x83" + query[4:], sender)
            return process.poll() is not None

        eventually(deny_each_name, "the capture to be refused")
    assert process.returncode == 2 and "nowhere.test" in process.stderr.read()
    router.stop()
