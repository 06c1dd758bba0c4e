"""A running router and the Linux hosts around it. Tests get them from the `network` fixture.

Namespaces have no names and last only while this process or its children hold them, so nothing is left
behind however a test ends.
"""

import contextlib
import ctypes
import hashlib
import json
import os
import random
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv6Address
from pathlib import Path

CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)
CPUS = sorted(os.sched_getaffinity(0))
TWO_WORKERS = {"workers": [CPUS[0], CPUS[-1]]}
TIMEOUT = 30  # Seconds. Only a failing test waits this long.


def eventually(condition, what, timeout=TIMEOUT, pause=0.02):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def assert_balanced(summary):
    """No mbuf leaked, and every packet is accounted for."""
    packets = summary["packets"]
    assert summary["mbufs_leaked"] == 0
    assert packets["received"] == packets["forwarded"] + packets["local"] + packets["dropped"], packets
    assert packets["dropped"] == sum(summary["drops"].values())


class Namespace:
    """A network namespace whose kernel forwards nothing."""

    def __init__(self):
        with self._returning():
            if LIBC.unshare(CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "cannot make a network namespace")
            self.fd = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        self.sysctl("ipv4/ip_forward", 0)
        self.sysctl("ipv6/conf/all/forwarding", 0)
        self.sysctl("ipv6/conf/default/accept_dad", 0)
        self.ip("link set lo up")

    @staticmethod
    @contextlib.contextmanager
    def _returning():
        with open("/proc/thread-self/ns/net", "rb") as home:
            try:
                yield
            finally:
                LIBC.setns(home.fileno(), CLONE_NEWNET)

    @contextlib.contextmanager
    def entered(self):
        """Sockets and processes made in this block belong to the namespace."""
        with self._returning():
            if LIBC.setns(self.fd, CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "cannot enter the network namespace")
            yield

    def run(self, command, check=True, stdin=None):
        """Runs a command, given as one string of words, and returns all that it printed."""
        with self.entered():
            done = subprocess.run(
                command.split(), input=stdin, capture_output=True, text=True, timeout=2 * TIMEOUT
            )
        assert not check or done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
        return done.stdout + done.stderr

    def ip(self, *commands):
        return self.run("ip -batch -", stdin="\n".join(commands) + "\n")

    def link(self, name):
        """What `ip -details link show` says of an interface."""
        return json.loads(self.run(f"ip -json -details link show {name}"))[0]

    def counter(self, name):
        return json.loads(self.run(f"nstat -asjz {name}"))["kernel"][name]

    def sysctl(self, name, value):
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))

    def socket(self, *arguments):
        with self.entered():
            made = socket.socket(*arguments)
        made.settimeout(TIMEOUT)
        return made

    def ping(self, address, options=""):
        """Fails unless an intact answer comes in the end."""
        output = self.run(f"ping -n -c 1 -i 0.2 -w {TIMEOUT} {options} {address}")
        assert "wrong data" not in output and "BAD CHECKSUM" not in output, output
        return output

    def send_over_tcp(self, peer, address, size):
        """Fails unless `peer` gets, at `address`, the very bytes that were sent."""
        data = random.Random(size).randbytes(size)
        with peer.socket(family_of(address)) as server, self.socket(family_of(address)) as client:
            server.bind((address, 0))
            server.listen()
            client.connect(server.getsockname())
            with server.accept()[0] as accepted, ThreadPoolExecutor() as pool:
                accepted.settimeout(TIMEOUT)
                digest = pool.submit(hashlib.file_digest, accepted.makefile("rb"), "sha256")
                for at in range(0, size, 1 << 20):
                    client.sendall(data[at : at + (1 << 20)])
                client.shutdown(socket.SHUT_WR)
                assert digest.result().digest() == hashlib.sha256(data).digest()
        assert peer.counter("TcpInCsumErrors") == 0


class Host(Namespace):
    """Linux with its default settings, as host 2 of subnet `number`, whose host 1 is its gateway."""

    def __init__(self, number):
        super().__init__()
        self.mac = f"02:00:00:00:{number:02x}:02"
        subnet = IPv6Address(f"2001:db8:{number}::")
        self.address = {4: f"198.18.{number}.2", 6: str(subnet + 2)}
        self.gateway = {4: f"198.18.{number}.1", 6: str(subnet + 1)}
        self.gateway_prefixes = [f"{self.gateway[4]}/24", f"{self.gateway[6]}/64"]

    def bring_up(self):
        """Configures the interface eth0, which must exist."""
        self.ip(
            f"link set eth0 address {self.mac} up",
            f"address replace {self.address[4]}/24 dev eth0",
            f"address replace {self.address[6]}/64 dev eth0 nodad",
            f"route replace default via {self.gateway[4]}",
            f"route replace ::/0 via {self.gateway[6]}",
        )

    def udp(self, version, port=0, address=None):
        address = address or self.address[version]
        made = self.socket(family_of(address), socket.SOCK_DGRAM)
        made.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
        made.bind((address, port))
        return made


class Router:
    """`sluice run` on a config given as a dict."""

    def __init__(self, program, folder, config, arguments=()):
        folder.mkdir(exist_ok=True)
        self.program, self.folder = program, folder
        self.write_config(config)
        with open(folder / "log", "w") as log, open(folder / "summary", "w") as summary:
            command = [program, "run", "-c", "router.yaml", "--json", "--duration", "900", *arguments]
            self.process = subprocess.Popen(command, cwd=folder, stdout=summary, stderr=log)

    def write_config(self, config):
        (self.folder / "router.yaml").write_text(json.dumps({"control": {"socket": "control.sock"}} | config))

    def wait_until_ready(self):
        def answers():
            assert self.process.poll() is None, self.log()
            return (self.folder / "control.sock").exists() and self.ask("status").returncode == 0

        eventually(answers, "the router to start", 2 * TIMEOUT)

    def ask(self, *words):
        command = [self.program, *words, "--socket", "control.sock"]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=2 * TIMEOUT)

    def status(self):
        return json.loads(self.ask("status", "--json").stdout)

    def neighbors(self):
        return {each["address"]: each for each in json.loads(self.ask("neighbors", "--json").stdout)}

    def log(self):
        return (self.folder / "log").read_text()

    def wait_for_link(self, name, state, times=1):
        """Waits until the log has said so many times that the link is "up" or "down"."""
        eventually(lambda: self.log().count(f"{name}: link {state}") == times, f"{name} to be {state}")

    def stop(self, how=signal.SIGTERM):
        """Returns the summary, having checked that its counts add up."""
        self.process.send_signal(how)
        assert self.process.wait(TIMEOUT) == 0, self.log()
        summary = json.loads((self.folder / "summary").read_text())
        assert_balanced(summary)
        return summary

    def kill(self):
        self.process.kill()
        self.process.wait()


class Network:
    """Owns all that a test sets up. Without `isolated` there are no hosts, and no need for root."""

    def __init__(self, program, folder, isolated):
        self.program, self.folder = program, folder
        self.hosts, self.routers, self.processes = [], [], []
        self.namespaces = []  # Those of add_namespace().
        self.cleanup = contextlib.ExitStack()  # It unwinds once the routers have stopped.
        self.interfaces = []  # The router's, one for each add_host(); tests may edit them.
        self.middle = Namespace() if isolated else None  # Where the router runs.
        if self.middle:
            self.middle.sysctl("ipv6/conf/default/disable_ipv6", 1)

    def add_host(self, name, device="linux:{name}", mtu=1500, cable=True):
        """A host on the next subnet, joined by a veth pair to the router's interface `name`."""
        host = Host(len(self.hosts))
        self.hosts.append(host)
        self.interfaces.append(
            {"name": name, "device": device.format(name=name), "addresses": host.gateway_prefixes, "mtu": mtu}
        )
        if cable:
            self.plug(name, host, mtu)
        return host

    def add_namespace(self):
        """An empty one, as for `kernel:`."""
        self.namespaces.append(Namespace())
        return self.namespaces[-1]

    def plug(self, name, host, mtu=1500):
        self.middle.ip(f"link add {name} mtu {mtu} up type veth peer name eth0 mtu {mtu} netns {host.path}")
        host.bring_up()

    def give_tap(self, name, host):
        """Makes a running router's tap the host's eth0."""
        self.middle.ip(f"link set {name} down", f"link set {name} netns {host.path} name eth0")
        host.mac = host.link("eth0")["address"]
        host.bring_up()

    def inside(self):
        return self.middle.entered() if self.middle else contextlib.nullcontext()

    def start(self, arguments=(), **config):
        """Starts a router whose config has these top-level keys, and by default `self.interfaces`."""
        with self.inside():
            folder = self.folder / f"router{len(self.routers)}"
            router = Router(self.program, folder, {"interfaces": self.interfaces} | config, arguments)
        self.routers.append(router)
        router.wait_until_ready()
        return router

    def spawn(self, command, **options):
        """Starts another program, which is killed when the test ends."""
        with self.inside():
            self.processes.append(subprocess.Popen(list(map(str, command)), cwd=self.folder, **options))
        return self.processes[-1]

    def close(self):
        """Stops each router and checks its counts. Pytest shows what is printed here if the test failed."""
        try:
            for router in self.routers:
                if router.process.returncode is None:
                    router.stop()
        finally:
            self.cleanup.close()
            for process in self.processes + [router.process for router in self.routers]:
                process.kill()
                process.wait()
            for router in self.routers:
                print(router.log(), (router.folder / "summary").read_text())
            for namespace in filter(None, [self.middle, *self.hosts, *self.namespaces]):
                os.close(namespace.fd)
