"""Each kind of virtual device forwards, and one that can't be opened says what to do."""

import json
import os
import subprocess

import pytest
from harness import CPUS, TWO_WORKERS, eventually
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader, wrpcap
from virtual_router import AWKWARD_NAME, router_config, udp_frame, write_capture

SIDES = QUEUES = (0, 1)
PACKETS = 150  # On each queue; few enough that no ring overflows.
VHOST = "net_vhost{side},iface={folder}/{side}.sock,queues=2"
VIRTIO = "net_virtio_user{side},path={folder}/{side}.sock,queues=2,queue_size=1024"


def router_mac(side):
    return f"02:00:00:00:0{side}:01"


def host_mac(side):
    return f"02:00:00:00:0{side}:02"


def datagram(side, queue, number, ttl):
    """Goes from the host on `side` to the other. Each queue carries one flow."""
    ip = IP(src=f"198.18.{side}.2", dst=f"198.18.{1 - side}.2", ttl=ttl, id=number)
    return ip / UDP(sport=1000 + queue, dport=9) / bytes(18 + number * 9)


def start_testpmd(network, device):
    """It joins each of two devices to a port that plays captures into two queues and records what returns."""
    ports = []
    for side in SIDES:
        for queue in QUEUES:
            link = Ether(src=host_mac(side), dst=router_mac(side))
            frames = [link / datagram(side, queue, number, 64) for number in range(PACKETS)]
            wrpcap(str(network.folder / f"in{side}{queue}.pcap"), frames)
        files = "".join(f",rx_pcap=in{side}{queue}.pcap,tx_pcap=out{side}{queue}.pcap" for queue in QUEUES)
        ports += [f"--vdev=net_pcap{side}{files}", "--vdev=" + device.format(side=side, folder=".")]
    eal = f"--lcores=0@{CPUS[0]},1@{CPUS[-1]} --no-huge -m 256 --no-pci --no-shconf --no-telemetry".split()
    options = "-i --rxq=2 --txq=2 --rxd=1024 --txd=1024 --total-num-mbufs=16384 --no-flush-rx --no-mlockall"
    log = network.folder / "testpmd.log"
    with open(log, "w") as output:
        command = ["stdbuf", "-oL", "dpdk-testpmd", *eal, *ports, "--", *options.split()]
        testpmd = network.spawn(command, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0)
    eventually(lambda: "testpmd>" in log.read_text() or testpmd.poll() is not None, "testpmd to start")
    assert testpmd.poll() is None, log.read_text()
    return testpmd


def start_router(network, device):
    interfaces = [
        {
            "name": f"side{side}",
            "device": device.format(side=side, folder=network.folder),
            "mac": router_mac(side),
            "addresses": [f"198.18.{side}.1/24"],
        }
        for side in SIDES
    ]
    neighbors = [{"address": f"198.18.{side}.2", "mac": host_mac(side)} for side in SIDES]
    return network.start(interfaces=interfaces, neighbors=neighbors, lcores=TWO_WORKERS)


def recorded(network, side):
    files = [RawPcapReader(str(network.folder / f"out{side}{queue}.pcap")) for queue in QUEUES]
    return [frame for file in files for frame, _ in file if frame[12:14] == b"\x08\x00"]


def size_of(network, files):
    return sum(path.stat().st_size for path in network.folder.glob(files))


def check_both_ways(network, router, testpmd):
    eventually(lambda: router.log().count("link down") == router.log().count("link up"), "the links")
    testpmd.stdin.write(b"start\n")
    eventually(lambda: router.status()["packets"]["forwarded"] == 4 * PACKETS, "every packet")
    eventually(
        lambda: size_of(network, "out*.pcap") >= size_of(network, "in*.pcap"), "testpmd to record them"
    )
    testpmd.communicate(b"stop\nquit\n")
    summary = router.stop()
    assert [worker["packets"] for worker in summary["workers"]] == [2 * PACKETS] * 2
    for side in SIDES:
        link = Ether(src=router_mac(side), dst=host_mac(side))
        for queue in QUEUES:
            flow = [frame for frame in recorded(network, side) if frame[34:36] == (1000 + queue).to_bytes(2)]
            assert flow == [bytes(link / datagram(1 - side, queue, number, 63)) for number in range(PACKETS)]


def test_virtio_user_against_vhost(network):
    testpmd = start_testpmd(network, VHOST)
    check_both_ways(network, start_router(network, VIRTIO), testpmd)


def test_vhost_against_virtio_user_after_a_kill(network):
    start_router(network, VHOST).kill()
    assert (network.folder / "0.sock").is_socket()
    router = start_router(network, VHOST)
    eventually(lambda: router.log().count("link down") == 2, "the router to find its links down")
    check_both_ways(network, router, start_testpmd(network, VIRTIO))


@pytest.mark.root
@pytest.mark.parametrize("driver", ["af_xdp", "af_packet", "tap", "tap,mac=fixed"])
def test_hosts_talk_through_the_kernel_facing_drivers(network, driver):
    driver, *arguments = driver.split(",")
    device = ",".join([f"net_{driver}_{{name}},iface={{name}}", *arguments])
    hosts = {name: network.add_host(name, device, cable=driver != "tap") for name in ("lan", "wan")}
    network.start(lcores=TWO_WORKERS).kill()
    network.start(lcores=TWO_WORKERS)
    for name, host in hosts.items():
        if driver == "tap":
            network.give_tap(name, host)
        if driver == "af_packet":  # It truncates long frames.
            host.run("ethtool -K eth0 tso off gso off")
    left, right = hosts.values()
    for version in (4, 6):
        left.ping(right.address[version])
        left.send_over_tcp(right, right.address[version], 2_000_000)


@pytest.mark.root
@pytest.mark.parametrize(
    "driver, mtu", [("tap", 9000), ("tap", 16000), ("af_packet", 9190), ("af_xdp", 1900), ("af_xdp", 3400)]
)
def test_a_large_mtu_is_carried_whole(network, driver, mtu):
    left = network.add_host("lan", f"net_{driver}0,iface=lan", mtu=mtu, cable=driver != "tap")
    right = network.add_host("wan", mtu=max(mtu, 9000))
    network.start()
    if driver == "tap":
        network.give_tap("lan", left)
    assert json.loads(left.run("ip -j link show eth0"))[0]["mtu"] == mtu
    for version, headers in ((4, 28), (6, 48)):
        for address in (left.gateway[version], right.address[version]):
            assert f"{mtu - headers + 8} bytes from" in left.ping(address, f"-M do -s {mtu - headers}")


@pytest.mark.parametrize("sender_role, receiver_role", [("server", "client"), ("client", "server")])
def test_jumbo_frames_cross_memif_to_peers_that_come_and_go(network, tmp_path, sender_role, receiver_role):
    """One router plays a capture into a memif, and the other counts what arrives."""
    memif = f"net_memif0,socket={tmp_path}/memif.sock,socket-abstract=no,role="
    sender = router_config(write_capture(tmp_path / "in.pcap", [udp_frame(1, length=9000)]), endless=True)
    sender["interfaces"][1]["device"] = memif + sender_role
    receiver = router_config()
    receiver["interfaces"][0] |= {"device": memif + receiver_role, "mac": "02:00:00:00:00:bb"}
    for interface in sender["interfaces"] + receiver["interfaces"]:
        interface["mtu"] = 9000
    # On one CPU, DPDK's interrupt thread is the likelier to cut into a burst.
    sender["lcores"] = receiver["lcores"] = {"workers": [min(os.sched_getaffinity(0))], "slow_path": []}
    configs = {sender_role: sender, receiver_role: receiver}
    server = network.start(**configs["server"])
    for _ in range(6):
        client = network.start(**configs["client"])
        counter = client if receiver_role == "client" else server
        before = counter.status()["packets"]["forwarded"]
        eventually(lambda: counter.status()["packets"]["forwarded"] > before, "a frame to cross")
        summary = client.stop()
    counts = (summary if counter is client else server.stop())["rules"][AWKWARD_NAME]
    assert counts["bytes"] == 9014 * counts["packets"] > 0


@pytest.mark.parametrize("lengths", [[], [60], [2142], [60, 9014, 1514], [65535]])
def test_a_looped_capture_may_have_any_frames(network, tmp_path, lengths):
    capture = write_capture(tmp_path / "in.pcap", [udp_frame(1, length=length - 14) for length in lengths])
    router = network.start(**router_config(capture, endless=True, stays=False))
    eventually(lambda: router.status()["packets"]["forwarded"] >= 100 * len(lengths), "100 rounds")
    summary = router.stop()
    rounds, rest = divmod(summary["packets"]["received"], len(lengths) or 1)
    assert summary["rules"][AWKWARD_NAME]["bytes"] == rounds * sum(lengths) + sum(lengths[:rest])


def test_a_looped_capture_may_have_more_frames_than_there_are_mbufs(network, tmp_path):
    capture = write_capture(tmp_path / "in.pcap", [udp_frame(1)] * 150_000)
    config = router_config(capture, endless=True)
    config["interfaces"][1]["mtu"] = 9000  # At one mbuf a frame, the capture would take 1.4 GB.
    router = network.start(**config)
    eventually(lambda: router.status()["packets"]["forwarded"] > 150_000, "a second round")
    assert router.stop()["packets"]["dropped"] == 0


def test_an_empty_looped_capture_does_not_stop_another_queue(network, tmp_path):
    empty = write_capture(tmp_path / "empty.pcap", [])
    full = write_capture(tmp_path / "full.pcap", [udp_frame(1)])
    router = network.start(**router_config(f"{empty},rx_pcap={full}", endless=True))
    eventually(lambda: router.status()["packets"]["forwarded"] > 100, "the second capture to loop")
    assert router.stop()["mbufs_leaked"] == 0


def test_two_routers_do_not_clash(network):
    routers = [network.start(interfaces=[{"name": "lan", "device": "net_null0,no-rx=1"}]) for _ in range(2)]
    for router in routers:
        router.stop()
        assert "DPDK:" not in router.log()


def refusal(sluice, folder, status, **interface):
    (folder / "bad.yaml").write_text(json.dumps({"interfaces": [{"name": "lan"} | interface]}))
    return sluice("run", "-c", "bad.yaml", "--duration", 0, status=status).stderr


def test_a_device_that_cannot_open_says_what_to_do(network, sluice, tmp_path):
    wrpcap(str(tmp_path / "raw.pcap"), [IP(dst="198.18.0.1", src="198.18.0.2")], linktype=101)
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "precious").write_text("not a socket")
    network.start(interfaces=[{"name": "lan", "device": f"net_vhost0,iface={tmp_path}/taken.sock"}])
    for device, status, advice in [
        ("ffff:ff:1f.7", 2, "dpdk-devbind.py --status"),
        ("linux:no-such-link", 2, "`ip link` lists"),
        ("net_pcap0,rx_pcap=missing.pcap", 2, "No such file"),
        ("net_pcap0,rx_pcap=raw.pcap", 2, "takes only Ethernet"),
        ("net_pcap0,rx_pcap=pipe,infinite_rx=1", 2, "is a pipe, which cannot be looped"),
        ("net_nonesuch0", 2, "check its name and arguments"),
        ("net_virtio_user0,path=nobody.sock", 1, "start the vhost-user back end first"),
        ("net_vhost0,iface=taken.sock", 1, "another program listens"),
        ("net_vhost0,iface=precious", 2, "is in the way"),
    ]:
        assert advice in refusal(sluice, tmp_path, status, device=device)
    assert (tmp_path / "precious").read_text() == "not a socket"


@pytest.mark.root
def test_a_kernel_interface_that_cannot_open_says_what_to_do(network, sluice, tmp_path):
    network.add_host("lan")
    network.middle.ip("link set lan down")
    with network.inside():
        assert "ip link set lan mtu 9000" in refusal(sluice, tmp_path, 2, device="linux:lan", mtu=9000)
        assert "not Ethernet" in refusal(sluice, tmp_path, 2, device="linux:lo")
        assert "ip link set lan up" in refusal(sluice, tmp_path, 1, device="linux:lan")
    powerless = f"setpriv --bounding-set -net_raw {network.program} run -c {tmp_path}/bad.yaml"
    assert "CAP_NET_RAW" in network.middle.run(powerless, check=False)
