"""`sluice connections`: its filters, its counters, --delete and --events."""

import json
import socket
import subprocess
import time
from datetime import datetime

import pytest
from harness import TIMEOUT, TWO_WORKERS, eventually
from virtual_router import AWKWARD_NAME, router_config, start_and_drain, udp_frame, write_capture

MASQUERADE = [{"out": "wan", "snat": "masquerade"}]


def listed(router, *filters):
    done = router.ask("connections", "--json", *filters)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def follow(network, router, *filters):
    """Returns the client once it will miss no event."""
    command = [
        network.program,
        "connections",
        "--events",
        *filters,
        "--socket",
        router.folder / "control.sock",
    ]
    client = network.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert "following connections" in client.stderr.readline()
    return client


def test_filters_match_before_and_after_nat_and_delete_ends_only_what_matches(network):
    router = start_and_drain(network, nat=MASQUERADE, conntrack={"counters": True})
    every = listed(router)
    assert len(every) == 45
    assert {(each["interface"], each["packets"], each["bytes"], each["reply_packets"]) for each in every} == {
        ("lan", 20, 20 * 46, 0)
    }
    moved = next(each for each in every if each["translated"]["sport"] != 4000)
    for filters, count in [
        ("--src 10.0.0.0/29", 7),
        ("--src 198.18.1.1", 45),
        ("--src 11.0.0.1", 0),
        ("--src ::/0", 0),
        ("--dst 11.0.0.0/8 --proto udp --port 53", 45),
        ("--proto tcp", 0),
        ("--port 1-52", 0),
        (f"--port {moved['translated']['sport']}", 1),
    ]:
        assert len(listed(router, *filters.split())) == count, filters
    heading, line = router.ask("connections", "--src", "10.0.0.1").stdout.splitlines()
    assert heading.split() == "PROTO STATE EXPIRES AGE IN PACKETS BYTES CONNECTION".split()
    assert line.split()[4:8] == ["lan", "20", "920", "10.0.0.1:4000"]

    for wrong in (["--src", "10.0.0.1/8"], ["--dst", ""], ["--port", "70000"], ["--proto", "nonsense"]):
        done = router.ask("connections", "--delete", *wrong)
        assert done.returncode == 2 and f"{wrong[0]}: " in done.stderr
    assert router.ask("connections", "--src", "10.0.0.0/29", "--delete").stdout == "7 connections deleted\n"
    assert (len(listed(router)), router.status()["connections"]["open"]) == (38, 38)
    assert listed(router, "--delete") == {"deleted": 38}


def test_an_interface_name_stays_text_and_counters_are_off_by_default(network):
    config = router_config(write_capture(network.folder / "in.pcap", [udp_frame(1)]), nat=MASQUERADE)
    config["interfaces"][0]["name"] = AWKWARD_NAME
    router = network.start(**config)
    [connection] = eventually(lambda: listed(router), "the connection")
    assert connection["interface"] == AWKWARD_NAME and "packets" not in connection
    assert len(router.ask("connections").stdout.splitlines()) == 2
    eventually(lambda: listed(router)[0]["age_seconds"] == 1, "it to be a second old")


def test_a_reader_of_events_that_falls_behind_is_told_how_many_it_missed(network):
    count = 80_000
    capture = write_capture(network.folder / "in.pcap", map(udp_frame, range(count)))
    router = network.start(**router_config(capture, rules=[{"state": "new"}]))
    eventually(lambda: router.status()["connections"]["open"] == count, "the connections")
    stalled, picky = follow(network, router), follow(network, router, "--src", "10.0.0.5")
    assert listed(router, "--delete") == {"deleted": count}
    told = missed = 0
    while told + missed < count:
        event = json.loads(stalled.stdout.readline())
        told += event["event"] == "ended"
        missed += event.get("count", 0)
    assert told + missed == count and missed > 0
    router.stop()
    events = map(json.loads, picky.stdout)
    assert [each["src"] for each in events if each["event"] != "missed"] == ["10.0.0.5"]
    assert picky.wait(TIMEOUT) == 1 and "the router has stopped" in picky.stderr.read()


@pytest.mark.root
@pytest.mark.parametrize("version", [4, 6])
def test_events_log_a_translation_with_its_counts_and_a_deleted_connection_is_cut(network, version):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    config = {"interfaces": network.interfaces, "nat": MASQUERADE, "lcores": TWO_WORKERS}
    router = network.start(**config)
    router.write_config(config | {"conntrack": {"counters": True}})
    assert "conntrack.counters: false -> true" in router.ask("reload").stdout
    events = follow(network, router, "--proto", "udp")
    with lan.udp(version) as client, wan.udp(version, 7) as server:
        for size in (100, 200, 2000):  # The first waits for its neighbour, and the last is two fragments.
            client.sendto(bytes(size), server.getsockname())
            outer = server.recvfrom(3000)[1]
        server.sendto(bytes(50), outer)
        client.recv(100)
        assert listed(router, "--port", "7", "--delete") == {"deleted": 1}
        opened, ended = (json.loads(events.stdout.readline()) for _ in range(2))
        server.sendto(b"too late", outer)
        client.settimeout(0.3)
        with pytest.raises(TimeoutError):
            client.recv(100)
        inner = client.getsockname()
    for event, kind in [(opened, "opened"), (ended, "ended")]:
        assert (event["event"], event["id"], event["interface"]) == (kind, opened["id"], "lan")
        assert (event["src"], event["sport"]) == inner[:2]
        assert (event["translated"]["src"], event["translated"]["sport"]) == outer[:2]
        assert datetime.fromisoformat(event["time"]).timestamp() == pytest.approx(time.time(), abs=TIMEOUT)
    header, fragment_headers = (20, 0) if version == 4 else (40, 16)
    assert (ended["packets"], ended["bytes"]) == (5, 2350 + 4 * 8 + 5 * header + fragment_headers)
    assert (ended["reply_packets"], ended["reply_bytes"]) == (1, 58 + header)


@pytest.mark.root
def test_delete_takes_own_and_adopted_connections_out_of_linuxs_table(network):
    lan, wan, linux = network.add_host("lan"), network.add_host("wan"), network.add_namespace()
    router = network.start(nat=MASQUERADE, kernel={"netns": linux.path})
    for port in (5001, 5002):
        linux.run(
            f"conntrack -I -p udp -s 198.18.0.9 -d 198.18.1.9 --sport {port} --dport 9 -t 600 -u SEEN_REPLY"
        )
    with wan.socket() as server, lan.socket(socket.AF_INET) as client:
        server.bind((wan.address[4], 443))
        server.listen()
        client.connect(server.getsockname())
        eventually(lambda: "dport=443" in linux.run("conntrack -L"), "Linux to have the connection")
        assert [each["interface"] for each in listed(router, "--port", "5001")] == [None]
        for port in ("443", "5001"):
            assert listed(router, "--port", port, "--delete") == {"deleted": 1}
            assert f"port={port} " not in linux.run("conntrack -L")
        assert "sport=5002" in linux.run("conntrack -L")
        assert [each["sport"] for each in listed(router)] == [5002]
