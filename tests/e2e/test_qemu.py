"""The router in a QEMU guest, on real PCI drivers and huge pages, and as a guest's gateway."""

import json
import socket

import pytest
from guest import boot
from harness import TWO_WORKERS, assert_balanced, eventually
from scapy.data import ETH_P_ALL
from scapy.layers.l2 import ARP, Dot1Q, Ether

pytestmark = [pytest.mark.root, pytest.mark.qemu]

SCRIPT = """
attempt() { ./sluice run -c plain.yaml --json --duration 600; }
route_until_told() {
    ./sluice run -c $1.yaml --json --duration 600 >$1.summary 2>console-$1 &
    read -r _
    grep HugePages_Free /proc/meminfo >$1.pages
    kill $!; wait $!; echo "$1: status $?"
}
attempt 2>bound.log; echo "status $?" >>bound.log
for device in /sys/bus/pci/devices/0000:00:1[0-3].0; do
    [ -e $device/driver ] && basename $device >$device/driver/unbind
    echo uio_pci_generic >$device/driver_override
    basename $device >/sys/bus/pci/drivers_probe
done
attempt 2>small-pages.log; echo "status $?" >>small-pages.log
echo 256 >/proc/sys/vm/nr_hugepages
route_until_told plain
echo 400 >/proc/sys/vm/nr_hugepages
route_until_told jumbo
"""
NICS = [("virtio-net-pci", 1500), ("e1000", 1500), ("virtio-net-pci", 9190), ("vmxnet3", 9000)]  # With MTUs.


def vlan_on(slot):
    tag = 20 + slot
    names = {"name": f"vlan{tag}", "parent": f"nic{slot}", "vlan": tag}
    return names | {"mac": f"02:00:00:00:{tag}:01", "addresses": [f"198.18.{tag}.1/24"]}


def console(folder):
    return "".join(path.read_text(errors="replace") for path in folder.glob("console*"))


def check_routing(guest, folder, hosts, vlans):
    left, right = hosts

    def is_forwarding():
        assert guest.poll() is None and "error: " not in console(folder), console(folder)
        return " 1 received" in left.run(f"ping -n -c 1 -W 1 {right.address[4]}", check=False)

    eventually(is_forwarding, "the guest", timeout=600)
    for version in (4, 6):
        assert "ttl=63" in right.ping(left.address[version])
        left.send_over_tcp(right, right.address[version], 1_000_000)
        right.send_over_tcp(left, left.address[version], 1_000_000)
    for host, vlan in zip(hosts, vlans):
        check_vlan(host, vlan)


def stop_router(guest, folder, name):
    guest.stdin.write(b"\n")
    guest.stdin.flush()
    eventually(lambda: f"{name}: status 0" in console(folder), "the router to stop", timeout=120)
    summary = json.loads((folder / f"{name}.summary").read_text())
    assert_balanced(summary)
    return summary


def check_vlan(host, vlan):
    """The VLAN's own MAC and tag must pass the NIC's filters."""
    address = vlan["addresses"][0].split("/")[0]
    request = ARP(hwsrc=host.mac, psrc=address + "0", pdst=address)
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)) as link:
        link.bind(("eth0", 0))
        link.send(bytes(Ether(src=host.mac, dst=vlan["mac"]) / Dot1Q(vlan=vlan["vlan"]) / request))
        replies = (Ether(link.recv(2048)).getlayer(ARP) for _ in range(1000))
        assert any(
            reply and (reply.op, reply.psrc, reply.hwsrc) == (2, address, vlan["mac"]) for reply in replies
        )


def test_it_routes_between_virtio_e1000_and_vmxnet3(network, tmp_path):
    """A boot is slow, so one guest runs two routers in turn."""
    hosts = [
        network.add_host(f"nic{slot}", f"0000:00:1{slot}.0", mtu=mtu, cable=False)
        for slot, (_, mtu) in enumerate(NICS)
    ]
    ports, vlans = network.interfaces, [vlan_on(slot) for slot in range(len(NICS))]
    for slot in (1, 2, 3):
        ports[slot]["mac"] = f"02:00:00:00:0{slot}:01"
    for name, slots, workers in (("plain", slice(0, 2), [0, 1]), ("jumbo", slice(2, 4), [0, 1, 1])):
        config = {"interfaces": ports[slots] + vlans[slots], "lcores": {"workers": workers}}
        (tmp_path / f"{name}.yaml").write_text(json.dumps(config))
    guest = boot(network, SCRIPT, {f"{nic},addr=1{slot}": hosts[slot] for slot, (nic, _) in enumerate(NICS)})
    for host, (_, mtu) in zip(hosts, NICS):
        host.ip(f"link set eth0 mtu {mtu}")

    check_routing(guest, tmp_path, hosts[:2], vlans[:2])
    assert stop_router(guest, tmp_path, "plain")["packets"]["forwarded"] > 4 * 1_000_000 / 1500
    assert int((tmp_path / "plain.pages").read_text().split()[1]) < 256

    check_routing(guest, tmp_path, hosts[2:], vlans[2:])
    virtio, vmxnet3 = hosts[2:]
    assert "9170 bytes from" in virtio.ping(virtio.gateway[4], "-M do -s 9162")
    assert "8980 bytes from" in vmxnet3.ping(virtio.address[4], "-M do -s 8972")
    assert len(stop_router(guest, tmp_path, "jumbo")["workers"]) == 3
    assert "warning" not in (tmp_path / "console-jumbo").read_text()

    for log, advice in (("bound", "the kernel driver virtio-pci"), ("small-pages", "dpdk-hugepages")):
        text = (tmp_path / f"{log}.log").read_text()
        assert advice in text and text.endswith("status 1\n")


def test_a_linux_guest_uses_it_over_vhost_user(network, tmp_path):
    network.add_host("guest", f"net_vhost0,iface={tmp_path}/guest.sock,queues=2", cable=False)
    server = network.add_host("wan")
    network.start(lcores=TWO_WORKERS)
    script = """
        ip link set eth0 up; ip address add 198.18.0.2/24 dev eth0; ip route add default via 198.18.0.1
        nc 198.18.1.2 5000 -e cat /busybox; read -r _
    """
    # Without KVM, QEMU 7.2 dies on a vhost-user NIC that has MSI-X vectors.
    options = """
        -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram
        -chardev socket,id=sluice,path=guest.sock -netdev vhost-user,id=lan,chardev=sluice,queues=2
        -device virtio-net-pci,netdev=lan,mq=on,vectors=0,romfile=
    """
    with server.socket() as listener:
        listener.bind((server.address[4], 5000))
        listener.listen()
        listener.settimeout(100)
        boot(network, script, {}, options)
        with listener.accept()[0] as connection:
            connection.settimeout(60)
            assert connection.makefile("rb").read() == (tmp_path / "initramfs/busybox").read_bytes()
    assert server.counter("TcpInCsumErrors") == 0
