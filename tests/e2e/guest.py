"""QEMU guests. The usual one has Debian's kernel, a busybox initramfs, and this machine's /usr over 9p."""

import fcntl
import lzma
import os
import re
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import pytest
from harness import eventually

# The guest loads these and what they depend on, unless its kernel has them built in.
MODULES = (
    "virtio_pci 9pnet_virtio 9p uio_pci_generic vfio_iommu_type1 vfio_pci virtio_net igb veth "
    "tun bonding wireguard sch_ingress cls_bpf pktgen"
)

# A device with `bus=portN` has the address 0000:0N:00.0 and an IOMMU group of its own, as vfio-pci needs.
WITH_IOMMU = "-machine q35 -device intel-iommu,intremap=on " + " ".join(
    f"-device pcie-root-port,id=port{bus},chassis={bus}" for bus in range(1, 5)
)

INIT = """#!/busybox sh
/busybox mkdir /proc /sys /usr /share /tools /run /tmp /var
/busybox --install -s /tools
export PATH=/tools
chmod 755 /  # DPDK loads no driver from below a folder that anybody may write to.
ln -s usr/lib /lib; ln -s usr/lib64 /lib64; ln -s /run /var/run
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in /*.ko; do insmod $module; done
mount -t 9p -o trans=virtio,msize=512000,cache=loose,ro usr /usr
mount -t 9p -o trans=virtio,msize=512000,cache=mmap share /share
cd /share && sh script </dev/console
poweroff -f
"""


def modules_in_load_order(root):
    """Maps the name of each module that the guest needs to its contents. Debian 13 compresses them."""
    paths = {path.name.split(".")[0].replace("-", "_"): path for path in root.glob("**/*.ko*")}
    ordered = {}

    def add(name):
        if name in paths and name not in ordered:
            image = paths[name].read_bytes()
            image = lzma.decompress(image) if paths[name].suffix == ".xz" else image
            for needed in re.search(rb"depends=([\w,-]*)\0", image)[1].decode().split(","):
                add(needed.replace("-", "_"))
            ordered[name] = image

    for name in MODULES.split():
        add(name)
    return ordered


def unpacked_kernel(cache):
    """The folder of the kernel and its modules, which is downloaded once."""
    if (cache / "modules").exists() and (cache / "modules").read_text() == MODULES:
        return cache
    shutil.rmtree(cache, ignore_errors=True)
    root = cache / "package"
    root.mkdir(parents=True)
    depends = subprocess.run(["apt-cache", "depends", "linux-image-amd64"], capture_output=True, text=True)
    packages = [word for word in depends.stdout.split() if word.startswith("linux-image-")][1:2]
    if not packages or subprocess.run(["apt-get", "-qq", "download", *packages], cwd=root).returncode != 0:
        pytest.skip("cannot download Debian's kernel package; run `apt-get update`")
    subprocess.run(["dpkg-deb", "--extract", *root.glob("*.deb"), root], check=True)
    for position, (name, image) in enumerate(modules_in_load_order(root).items()):
        (cache / f"{position:02}-{name}.ko").write_bytes(image)
    next(root.glob("boot/vmlinuz-*")).rename(cache / "vmlinuz")
    shutil.rmtree(root)
    (cache / "modules").write_text(MODULES)
    return cache


def make_initramfs(kernel, folder):
    root = folder / "initramfs"
    root.mkdir()
    for path in [shutil.which("busybox"), *kernel.glob("*.ko")]:
        shutil.copy(path, root)
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    with open(folder / "initrd", "wb") as archive:
        names = "\n".join(os.listdir(root)).encode()
        subprocess.run("busybox cpio -o -H newc".split(), input=names, stdout=archive, cwd=root, check=True)


def open_tap(host):
    """Gives the host a tap named eth0, and returns the descriptor of its other end."""
    set_interface, tap_without_prefix = 0x400454CA, 0x1002
    with host.entered():
        tap = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tap, set_interface, struct.pack("16sH22x", b"eth0", tap_without_prefix))
    host.bring_up()
    return tap


def start_qemu(network, nics, options, kernel_options=""):
    """`nics` maps QEMU's devices to their hosts. The console is standard input and the file `console`."""
    command = (
        "qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 2G -nodefaults -display none -no-reboot".split()
    )
    command += ["-serial", "stdio", *options, "-append"]
    command += [
        f"console=ttyS0 quiet panic=-1 mitigations=off no_timer_check intel_iommu=on {kernel_options}"
    ]
    taps = [open_tap(host) for host in nics.values()]
    for device, tap in zip(nics, taps):
        command += ["-netdev", f"tap,id=wire{tap},fd={tap}", "-device", f"{device},netdev=wire{tap},romfile="]
    with open(network.folder / "console", "w") as console:
        guest = network.spawn(command, stdin=subprocess.PIPE, stdout=console, stderr=console, pass_fds=taps)
    for tap in taps:
        os.close(tap)
    return guest


def boot(network, script, nics, options=""):
    """Runs a shell script in the guest, in the test's folder."""
    if not (shutil.which("qemu-system-x86_64") and shutil.which("busybox") and Path("/dev/net/tun").exists()):
        pytest.skip("needs qemu-system-x86, busybox-static and /dev/net/tun")
    kernel = unpacked_kernel(network.program.parent / "guest-kernel")
    make_initramfs(kernel, network.folder)
    shutil.copy(network.program, network.folder / "sluice")
    (network.folder / "script").write_text(script)
    options = [*options.split(), "-kernel", kernel / "vmlinuz", "-initrd", "initrd"]
    options += ["-virtfs", "local,path=/usr,mount_tag=usr,security_model=none,readonly=on"]
    options += ["-virtfs", "local,path=.,mount_tag=share,security_model=none"]
    return start_qemu(network, nics, options)


class Shell:
    """A root shell that the guest runs on its second serial port, ttyS1, given the QEMU options below."""

    OPTIONS = "-serial unix:shell.sock,server=on"

    def __init__(self, network):
        self.socket = network.cleanup.enter_context(socket.socket(socket.AF_UNIX))
        self.socket.settimeout(600)
        path = str(network.folder / "shell.sock")
        eventually(lambda: self.socket.connect_ex(path) == 0, "QEMU to start")
        self.read_until(r"# ")
        self.run("stty -echo; PS1=")

    def read_until(self, pattern):
        text = ""
        while not (found := re.search(pattern, text, re.DOTALL)):
            received = self.socket.recv(65536)
            assert received, f"the guest has ended:\n{text}"
            text += received.decode(errors="replace").replace("\r", "")
        return found

    def run(self, command, status=0):
        """Returns what the command printed. A `status` of None allows any exit status."""
        self.socket.sendall(f'echo "<$((1))<"; {command}; echo ">>$?>"\n'.encode())
        printed, exit_status = self.read_until(r"<1<\n(.*)>>(\d+)>\n").groups()
        assert status in (None, int(exit_status)), f"{command}:\n{printed}"
        return printed
