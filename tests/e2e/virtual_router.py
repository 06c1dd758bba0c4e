"""Configs of routers on DPDK's virtual ports, for tests that need no hosts and no privileges."""

import socket
import struct
import subprocess

from harness import eventually

AWKWARD_NAME = 'say "hi", \\ and\nbye €'


def udp_frame(flow, dport=53, length=46):
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, length, 0, 0, 64, 17, 0, 0x0A000000 + flow, 0x0B000001)
    checksum = 0xFFFF - sum(struct.unpack("!10H", ip)) % 0xFFFF
    udp = struct.pack("!HHHH", 4000, dport, length - 20, 0)
    ethernet = bytes.fromhex("020000000001 0200000000aa 0800")
    return (ethernet + ip[:10] + struct.pack("!H", checksum) + ip[12:] + udp).ljust(14 + length, b"\0")


def write_capture(path, frames):
    records = (
        struct.pack("<IIII", 0, tick, len(frame), len(frame)) + frame for tick, frame in enumerate(frames)
    )
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path


def small_capture(folder):
    """1,000 packets of 50 flows: 900 to port 53 and 100 to port 23."""
    return write_capture(folder / "in.pcap", (udp_frame(i % 50, 53 if i % 10 else 23) for i in range(1000)))


def router_config(capture=None, endless=False, stays=True, **sections):
    """Forwards `capture` to nowhere. With `stays`, a silent live port keeps the router up after its end."""
    source = f"net_pcap0,rx_pcap={capture},infinite_rx={int(endless)}" if capture else "net_null1,no-rx=1"
    interfaces = [
        {"name": "lan", "device": source, "mac": "02:00:00:00:00:01", "addresses": ["198.18.0.1/24"]},
        {"name": "wan", "device": "net_null0,no-rx=1", "addresses": ["198.18.1.1/24"]},
    ]
    return {
        "interfaces": interfaces + [{"name": "silent", "device": "net_ring0"}] * stays,
        "neighbors": [{"address": "198.18.1.2", "mac": "02:00:00:00:00:bb"}],
        "routes": [{"prefix": "0.0.0.0/0", "via": "198.18.1.2"}],
        "rules": [{"name": "telnet", "proto": "udp", "dport": 23, "action": "drop"}, {"name": AWKWARD_NAME}],
        "cache": {"policy": "sp", "compare": ["lru", "hpc"]},
    } | sections


def start_and_drain(network, **sections):
    """A router that has dealt with all of small_capture(), and runs on."""
    router = network.start(**router_config(small_capture(network.folder), **sections))
    eventually(lambda: router.status()["packets"]["received"] == 1000, "the capture to end")
    return router


def assert_forwarding(router):
    before = router.status()["packets"]["forwarded"]
    eventually(lambda: router.status()["packets"]["forwarded"] > before, "more packets to be forwarded")


def unpacked(path, folder):
    """A file of the outside data, without its compression."""
    plain = folder / path.stem
    subprocess.run(["zstd", "-qdf", path, "-o", plain], check=True)
    return plain


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
