"""A reader of the log or of a listing that stalls holds up nothing in the router."""

import json
import os
import signal
import subprocess

import pytest
from harness import TIMEOUT, eventually


def fill(pipe):
    """Writes to a pipe until it is full, without changing how its other writers behave."""
    writer = os.open(f"/proc/self/fd/{pipe}", os.O_WRONLY | os.O_NONBLOCK)
    try:
        with pytest.raises(BlockingIOError):
            while True:
                os.write(writer, b"\n" * 4096)
    finally:
        os.close(writer)


@pytest.mark.parametrize("reader", ["resumes", "stalls", "stalls on the summary too"])
def test_a_stalled_log_stops_no_reload_and_no_shutdown(network, sluice, reader):
    config = {"interfaces": [{"name": "lan", "device": "net_null0,no-rx=1"}], "control": {"socket": "s"}}
    (network.folder / "router.yaml").write_text(json.dumps(config))
    log, into_log = os.pipe()
    fill(into_log)
    command = [network.program, "run", "-c", "router.yaml", "--json"]
    router = network.spawn(
        command, stderr=into_log, stdout=into_log if "summary" in reader else subprocess.PIPE
    )
    os.close(into_log)
    with open(log) as lines:
        eventually((network.folder / "s").exists, "the control socket")
        for action in ("drop", "forward"):
            (network.folder / "router.yaml").write_text(json.dumps(config | {"default_action": action}))
            assert f"-> {action}" in sluice("reload", "-s", "s").stdout
        router.send_signal(signal.SIGTERM)
        if reader == "resumes":
            assert "forward -> drop" in lines.read()
        assert router.wait(TIMEOUT) == ("summary" in reader)
    if "summary" not in reader:
        assert json.load(router.stdout)["generation"] == 3


def test_stalled_listings_hold_up_no_request_and_are_whole_in_the_end(network, sluice):
    sluice("gen", "in.pcap", "--packets", 60_000, "--all-miss")
    interfaces = [
        {"name": "lan", "device": f"net_pcap0,rx_pcap={network.folder}/in.pcap", "promiscuous": True},
        {"name": "wan", "device": "net_pcap1,tx_pcap=/dev/null", "addresses": ["198.18.1.1/24"]},
        {"name": "idle", "device": f"net_memif0,role=server,socket={network.folder}/m,socket-abstract=no"},
    ]
    router = network.start(
        interfaces=interfaces,
        neighbors=[{"address": "198.18.1.2", "mac": "02:00:00:00:01:02"}],
        routes=[{"prefix": "0.0.0.0/0", "via": "198.18.1.2"}],
        nat=[{"out": "wan", "snat": "masquerade"}],
    )
    eventually(lambda: router.status()["packets"]["received"] == 60_000, "the capture to be read")
    count = router.status()["connections"]["open"]
    assert count > 5000
    command = [network.program, "connections", "--json", "--socket", router.folder / "control.sock"]
    listings = [network.spawn(command, stdout=subprocess.PIPE) for _ in range(4)]
    for each in listings:
        assert each.stdout.peek(1).startswith(b"[")
    assert router.ask("reload").returncode == 0
    assert len(router.ask("connections").stdout.splitlines()) == 1 + count
    assert len(json.load(listings[0].stdout)) == count
    listings[1].kill()
    router.stop()
    assert listings[2].communicate()[0] and listings[2].returncode == 1
