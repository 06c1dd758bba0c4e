"""The router in a QEMU guest, on real PCI drivers and huge pages, and as a guest's gateway."""

import json

import pytest
from guest import boot
from harness import TWO_WORKERS, assert_balanced, eventually

pytestmark = [pytest.mark.root, pytest.mark.qemu]

SCRIPT = """
attempt() { ./sluice run -c router.yaml --json --duration 600; }
attempt 2>bound.log; echo "status $?" >>bound.log
for device in /sys/bus/pci/devices/0000:00:1[01].0; do
    [ -e $device/driver ] && basename $device >$device/driver/unbind
    echo uio_pci_generic >$device/driver_override
    basename $device >/sys/bus/pci/drivers_probe
done
attempt 2>small-pages.log; echo "status $?" >>small-pages.log
echo 256 >/proc/sys/vm/nr_hugepages
./sluice run -c router.yaml --json --duration 600 >summary 2>console-router &
read -r _
grep HugePages_Free /proc/meminfo >pages
kill $!; wait $!; echo "status $?"
"""


def test_it_routes_between_virtio_and_e1000(network, tmp_path):
    left = network.add_host("virtio", "0000:00:10.0", cable=False)
    right = network.add_host("e1000", "0000:00:11.0", cable=False)
    config = {"interfaces": network.interfaces, "lcores": {"workers": [0, 1]}}
    (tmp_path / "router.yaml").write_text(json.dumps(config))
    guest = boot(network, SCRIPT, {"virtio-net-pci,addr=10": left, "e1000,addr=11": right})

    def console():
        return "".join(path.read_text(errors="replace") for path in tmp_path.glob("console*"))

    def is_forwarding():
        assert guest.poll() is None and "error: " not in console(), console()
        return " 1 received" in left.run(f"ping -n -c 1 -W 1 {right.address[4]}", check=False)

    eventually(is_forwarding, "the guest", patience=600)
    for version in (4, 6):
        assert "ttl=63" in right.ping(left.address[version])
        left.send_over_tcp(right, right.address[version], 1_000_000)
        right.send_over_tcp(left, left.address[version], 1_000_000)
    guest.communicate(b"\n", timeout=120)

    assert "status 0" in console(), console()
    summary = json.loads((tmp_path / "summary").read_text())
    assert_balanced(summary)
    assert summary["packets"]["forwarded"] > 4 * 1_000_000 / 1500
    assert int((tmp_path / "pages").read_text().split()[1]) < 256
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
