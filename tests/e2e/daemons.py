"""Debian's routing daemons, as they come, in a namespace. They end with the test's `network`."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from harness import TIMEOUT, eventually

BIRD_BASE = """
log stderr all;
protocol device { scan time 1; }
protocol direct { ipv4; ipv6; interface "lo"; }
protocol kernel { ipv4 { export where source != RTS_DEVICE; }; merge paths; }
protocol kernel { ipv6 { export where source != RTS_DEVICE; }; merge paths; }
protocol bfd { interface "*" { interval 100 ms; idle tx interval 100 ms; multiplier 4; }; }
"""


def start(network, namespace, command):
    """Its output goes where pytest shows it if the test fails."""
    with namespace.entered():
        network.processes.append(subprocess.Popen(list(map(str, command)), stderr=subprocess.STDOUT))
    return network.processes[-1]


def folder_for(network, owner="root"):
    """One with a short path, for sockets, that a daemon can use after it has given up root."""
    folder = Path(network.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="daemon-")))
    shutil.chown(folder, owner)
    return folder


class Bird:
    """BIRD 2, which installs what it learns, and can announce the addresses of `lo`."""

    def __init__(self, network, namespace, router_id, config):
        folder = folder_for(network)
        self.socket = folder / "control"
        (folder / "config").write_text(f"router id {router_id};\n{BIRD_BASE}{config}")
        self.process = start(network, namespace, ["bird", "-f", "-c", folder / "config", "-s", self.socket])
        eventually(lambda: "up and running" in self.ask("show status"), "BIRD to start")

    def ask(self, command):
        words = ["birdc", "-s", self.socket, *command.split()]
        return subprocess.run(words, capture_output=True, text=True, timeout=TIMEOUT).stdout

    def sessions(self, kind="BGP"):
        """Since when each session has been up."""
        if kind == "BFD":
            return re.findall(r" Up +(\S+)", self.ask("show bfd sessions"))
        return re.findall(r" up +(\S+) +Established", self.ask("show protocols"))


def bird_peering(local_as, neighbor, family="ipv4", options="", channel=""):
    return f"""protocol bgp {{ local as {local_as}; neighbor {neighbor} external; {options}
        connect delay time 1; connect retry time 1; error wait time 1, 1;
        {family} {{ import all; export all; {channel} }}; }}\n"""


def bfdd_has_control_socket():
    """That of FRR 8 has one, which two instances must not share. That of FRR 10 has none."""
    return (
        "--bfdctl" in subprocess.run(["/usr/lib/frr/bfdd", "--help"], capture_output=True, text=True).stdout
    )


class Frr:
    """FRR's zebra and the `daemons` named, with one config for all."""

    def __init__(self, network, namespace, daemons, config):
        self.folder = folder = folder_for(network, "frr")
        for name in ["zebra", *daemons]:
            own = ["--bfdctl", folder / "bfd"] if name == "bfdd" and bfdd_has_control_socket() else []
            files = ["-f", "/dev/null", "-i", folder / f"{name}.pid", "-z", folder / "zserv"]
            command = [
                f"/usr/lib/frr/{name}",
                *files,
                "--vty_socket",
                folder,
                "-P",
                0,
                "--log",
                "stdout",
                *own,
            ]
            network.cleanup.callback(stop, start(network, namespace, command))
            eventually((folder / f"{name}.vty").exists, f"{name} to start")
        self.load(config)

    def load(self, config):
        (self.folder / "config").write_text(config)
        self.vtysh("-f", self.folder / "config")

    def sessions(self, kind):
        """The lines of the sessions that are up."""
        assert kind == "BFD"
        return re.findall(r".* up *$", self.vtysh("-c", "show bfd peers brief"), re.MULTILINE)

    def vtysh(self, *arguments):
        command = ["vtysh", "--vty_socket", self.folder, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


def stop(process):
    """Gives it the time to remove its files."""
    process.terminate()
    process.wait(TIMEOUT)
