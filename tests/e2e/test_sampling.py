"""sFlow, as tshark and nfdump read it, and `sluice talkers`."""

import json
import re
import select
import socket
import subprocess
import time
from collections import Counter

import daemons
import pytest
from harness import TIMEOUT, TWO_WORKERS, eventually
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from virtual_router import router_config, small_capture, udp_frame, write_capture


@pytest.fixture
def collector():
    with socket.socket(type=socket.SOCK_DGRAM) as made:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        made.bind(("127.0.0.1", 0))
        made.settimeout(TIMEOUT)
        yield made


def endpoint(bound):
    return "{}:{}".format(*bound.getsockname())


def saved_as_capture(collector, path):
    """Writes the datagrams that wait at the collector, as if tcpdump had seen them."""
    ethernet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    headers = ethernet / IP(src="192.0.2.1", dst="192.0.2.2") / UDP(sport=6343, dport=6343)
    frames = []
    while select.select([collector], [], [], 0)[0]:
        frames.append(bytes(headers / collector.recv(2000)))
    return write_capture(path, frames)


def columns(capture, *fields):
    """The values of each field, over all datagrams."""
    command = ["tshark", "-r", capture, "--disable-protocol", "dns", "-T", "fields"]
    text = subprocess.check_output(command + [f"-e{field}" for field in fields], text=True)
    cells = zip(*(line.split("\t") for line in text.splitlines()))
    return [[value for cell in column for value in cell.split(",") if value] for column in cells]


def test_tshark_reads_every_packet_with_its_fate_and_the_counters(network, collector):
    frames = [udp_frame(1, length=1000)] * 5 + [udp_frame(2, 23)] * 3
    frames += [frame[:12] + bytes([0x81, 0, 0, 9]) + frame[12:] for frame in [udp_frame(3)] * 2]
    config = router_config(write_capture(network.folder / "in.pcap", frames))
    config["interfaces"].append({"name": "guests", "parent": "lan", "vlan": 9})
    router = network.start(
        **config, sflow={"collector": endpoint(collector), "rate": 1, "agent": "2001:db8::7"}
    )
    eventually(lambda: router.status()["sflow"]["samples"] == 10, "the samples")
    summary = router.stop()
    assert summary["sflow"] == {"samples": 10, "lost": 0, "errors": 0}
    assert summary["vlans"]["guests"]["rx"] == {"packets": 2, "bytes": 128}

    capture = saved_as_capture(collector, network.folder / "sflow.pcap")
    agents, faults, ports = columns(capture, "sflow_245.agent.v6", "_ws.malformed", "udp.dstport")
    assert (set(agents), faults) == ({"2001:db8::7"}, [])
    interfaces = (f"sflow.flow_sample.{way}_interface" for way in ("input", "output"))
    samples = zip(
        *columns(capture, "sflow_245.header.frame_length", *interfaces), (p for p in ports if p != "6343")
    )
    assert Counter(samples) == {  # Lengths include the FCS, and 0x40000102 is "discarded by an ACL".
        ("1018", "1", "0x00000002", "53"): 5,
        ("64", "1", "0x40000102", "23"): 3,
        ("68", "4", "0x00000002", "53"): 2,
    }
    rows = zip(*columns(capture, "sflow_245.ifindex", "sflow_245.ifinoct", "sflow_245.ifoutpkt"))
    last_counters = {int(index): (int(octets), int(packets)) for index, octets, packets in rows}
    assert last_counters == {1: (sum(map(len, frames)), 0), 2: (0, 7), 3: (0, 0), 4: (128, 0)}


def test_a_reload_starts_moves_and_stops_sflow_and_a_missing_collector_harms_nothing(network, collector):
    config = router_config(small_capture(network.folder), endless=True)
    router = network.start(**config)

    def reload(**more):
        router.write_config(config | more)
        return router.ask("reload").stdout

    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", 0))
        deaf.connect(collector.getsockname())  # So it refuses the datagrams of any other sender.
        assert "sflow: unset -> {collector: 127.0.0.1:" in reload(sflow={"collector": endpoint(deaf)})
        eventually(lambda: router.status()["sflow"]["errors"] > 3, "datagrams to be refused")
    assert router.log().count("sflow: cannot send to 127.0.0.1") == 1
    reload(sflow={"collector": endpoint(collector), "rate": 100_000})
    assert collector.recv(2000)[:12] == bytes([0, 0, 0, 5, 0, 0, 0, 1, 127, 0, 0, 1])
    reload()
    assert "sflow" not in router.status()


@pytest.mark.parametrize(
    "section, problem",
    [
        ("{rate: 10}", "needs a collector"),
        ("{collector: ':6343'}", "no place to send to"),
        ("{collector: 'collector.example:6343'}", "not an address and port"),
        ("{collector: 127.0.0.1, rate: 0}", "a sampling rate"),
        ("{collector: 127.0.0.1, netns: a/b}", "cannot name a network namespace"),
    ],
)
def test_a_wrong_sflow_section_is_refused_with_its_place(sluice, tmp_path, section, problem):
    (tmp_path / "c.yaml").write_text(f"interfaces: [{{name: a, device: net_null0}}]\nsflow: {section}\n")
    assert re.search(f"c.yaml:2:.*{problem}", sluice("check", "-c", "c.yaml", status=2).stderr)


@pytest.mark.root
def test_sfcapd_in_another_namespace_estimates_a_known_load(network):
    """3,000 samples or more are expected of each flow, so 10% is over five standard deviations."""
    linux, flows = network.add_namespace(), daemons.folder_for(network)
    sfcapd = daemons.start(
        network, linux, ["sfcapd", "-b", "127.0.0.1", "-p", 6343, "-w", flows, "-B", 1 << 22]
    )
    eventually(lambda: ":6343" in linux.run("ss -Hlun"), "sfcapd to listen")
    capture = write_capture(
        network.folder / "in.pcap",
        [udp_frame(1, length=200), udp_frame(1, length=200), udp_frame(2, 23, 100)] * 60_000,
    )
    sflow = {"collector": "127.0.0.1", "rate": 20, "netns": linux.path}
    router = network.start(**router_config(capture, sflow=sflow, lcores=TWO_WORKERS))
    eventually(lambda: router.status()["packets"]["received"] == 180_000, "the capture to end")
    router.stop()
    eventually(lambda: linux.run("ss -Hlun").split()[1] == "0", "sfcapd to read it all")
    daemons.stop(sfcapd)
    table = linux.run(f"nfdump -R {flows} -q -N -o fmt:%sa,%pkt,%byt")
    samples = [line.replace(" ", "").split(",") for line in table.splitlines()]
    for source, packets, length in (("10.0.0.1", 120_000, 218), ("10.0.0.2", 60_000, 118)):
        estimate = [sum(int(row[column]) for row in samples if row[0] == source) for column in (1, 2)]
        assert estimate == pytest.approx([packets, packets * length], rel=0.1)


def test_talkers_need_no_config_and_rank_by_packets_or_bytes(network):
    frames = [udp_frame(1, 23)] * 6 + [udp_frame(2, length=1400)] * 3 + [udp_frame(3)]
    router = network.start(
        **router_config(write_capture(network.folder / "in.pcap", frames * 20), endless=True)
    )
    command = [network.program, "talkers", "--seconds", 1, "--socket", router.folder / "control.sock"]
    clients = [
        network.spawn(command + options, stdout=subprocess.PIPE, text=True)
        for options in (["--json"], ["--json", "--bytes", "--count", 1], [])
    ]
    by_packets, by_bytes, text = (client.communicate(timeout=TIMEOUT)[0] for client in clients)
    report = json.loads(by_packets)
    shares = {
        each["address"]: each["packets_per_second"] / report["packets_per_second"]
        for each in report["sources"]
    }
    assert list(shares) == ["10.0.0.1", "10.0.0.2", "10.0.0.3"]
    assert list(shares.values()) == pytest.approx([0.6, 0.3, 0.1], abs=0.07)
    assert [each["address"] for each in report["destinations"]] == ["11.0.0.1"]
    flood, other = report["flows"][:2]
    assert [flood[key] for key in ("proto", "src", "sport", "dport", "interface")] == [
        "udp",
        "10.0.0.1",
        4000,
        23,
        "lan",
    ]
    assert (flood["dropped_per_second"], other["dropped_per_second"]) == (flood["packets_per_second"], 0)
    assert other["bits_per_second"] == pytest.approx(other["packets_per_second"] * 1414 * 8, rel=0.001)
    assert [each["address"] for each in json.loads(by_bytes)["sources"]] == ["10.0.0.2"]
    assert "100.0%  udp 10.0.0.1:4000 -> 11.0.0.1:23 on lan\n" in text


@pytest.mark.root
def test_talkers_count_light_traffic_exactly(network):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    router = network.start(rules=[{"proto": "udp", "action": "drop"}])
    lan.ping(wan.address[6])
    command = [network.program, "talkers", "--json", "--socket", router.folder / "control.sock"]
    talkers = network.spawn(command, stdout=subprocess.PIPE)
    with lan.udp(6) as sender:
        sent = 0
        while talkers.poll() is None and sent < 200 * TIMEOUT:
            sender.sendto(b"x", (wan.address[6], 1 + sent))
            sent += 1
            time.sleep(0.005)
    report = json.load(talkers.stdout)
    source = report["sources"][0]
    assert source["address"] == lan.address[6] and source["dropped_per_second"] > 0
    assert report["packets_per_second"] * report["seconds"] == pytest.approx(report["samples"], abs=1)
