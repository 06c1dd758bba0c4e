"""Debian's fail2ban and FastNetMon, as they come, stop a host through the files in contrib/."""

import json
import re
import select
import shutil
import time

import daemons
import pytest
import yaml
from conftest import PROGRAM, ROOT
from harness import TIMEOUT, eventually

pytestmark = pytest.mark.root


def entries(router, name):
    return {
        each["entry"]: each["expires_seconds"]
        for each in json.loads(router.ask("set", "list", name, "--json").stdout)
    }


def answers(host, address):
    return " 1 received" in host.run(f"ping -n -c 1 -W 0.3 {address}", check=False)


def test_fail2ban_bans_a_host_that_guesses_passwords_and_unbans_it(network):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    router = network.start(
        sets={"guessers": {"dynamic": True, "timeout": "1s"}}, rules=[{"src": "$guessers", "action": "drop"}]
    )
    folder = daemons.folder_for(network)
    for kind in ("action.d", "filter.d"):
        shutil.copytree(f"/etc/fail2ban/{kind}", folder / kind)
    shutil.copy(ROOT / "contrib/fail2ban/sluice.conf", folder / "action.d")
    shutil.copy("/etc/fail2ban/fail2ban.conf", folder)
    (folder / "fail2ban.local").write_text(
        f"[Definition]\nlogtarget = STDOUT\nsocket = {folder}/socket\npidfile = {folder}/pid\ndbfile = None\n"
    )
    (folder / "jail.conf").write_text(
        f"[sshd]\nenabled = true\nfilter = sshd\nbackend = polling\nlogpath = {folder}/auth.log\n"
        "usedns = no\nignoreself = false\nmaxretry = 3\nfindtime = 1h\nbantime = 1h\n"
        f"action = sluice[sluice={PROGRAM}, set=guessers, socket={router.folder}/control.sock]\n"
    )
    (folder / "auth.log").touch()
    server = daemons.start(network, network.middle, ["fail2ban-server", "-f", "-c", folder, "start"])
    network.cleanup.callback(server.kill)

    def client(words):
        return network.middle.run(f"fail2ban-client -c {folder} {words}", check=False)

    eventually(lambda: "Currently banned" in client("status sshd"), "fail2ban to start")
    for version in (4, 6):
        wan.ping(lan.address[version])
        line = f"server sshd[{version}]: Failed password for root from {wan.address[version]} port 40 ssh2\n"
        with open(folder / "auth.log", "a") as log:
            log.write(3 * (time.strftime("%b %d %T ") + line))
    eventually(lambda: len(entries(router, "guessers")) == 2, "the bans")
    assert entries(router, "guessers") == dict.fromkeys(
        wan.address.values()
    ), "the set's timeout does not apply"
    assert not answers(wan, lan.address[4]) and not answers(wan, lan.address[6])

    client(f"set sshd unbanip {wan.address[4]}")
    assert list(entries(router, "guessers")) == [wan.address[6]]
    wan.ping(lan.address[4])
    daemons.stop(server)
    assert entries(router, "guessers") == {}
    wan.ping(lan.address[6])


def start_fastnetmon(network, router, **changes):
    """It runs in the router's namespace, which has no way out, and gets a /var/log of its own."""
    folder = daemons.folder_for(network)
    (folder / "networks").write_text("198.18.0.0/24\n")
    shipped = dict(
        re.findall(r"^(\w+) = (.*)", (ROOT / "contrib/fastnetmon/fastnetmon.conf").read_text(), re.M)
    )
    assert shipped["disable_usage_report"] == "on"
    own = {
        "networks_list_path": folder / "networks",
        "notify_script_path": ROOT / "contrib/fastnetmon/notify",
        "cli_stats_file_path": folder / "ipv4",
        "cli_stats_ipv6_file_path": folder / "ipv6",
    }
    (folder / "conf").write_text(
        "".join(f"{key} = {value}\n" for key, value in (shipped | own | changes).items())
    )
    private = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs logs /var/log && exec "$@"', "sh"]
    environment = ["env", f"SLUICE={PROGRAM}", f"SLUICE_SOCKET={router.folder}/control.sock"]
    options = ["--configuration_file", folder / "conf", "--log_to_console", "--disable_pid_logic"]
    daemons.start(network, network.middle, [*private, *environment, "fastnetmon", *options])
    eventually(lambda: ":6343" in network.middle.run("ss -Hlun"), "FastNetMon to listen")


def test_fastnetmon_gets_a_flood_dropped_and_lifts_the_ban_afterwards(network):
    lan, wan = network.add_host("lan"), network.add_host("wan")
    config = yaml.safe_load((ROOT / "config/flood.yaml").read_text())
    router = network.start(**config | {"interfaces": network.interfaces})
    start_fastnetmon(network, router, threshold_pps=500, average_calculation_time=1, ban_time=3)
    wan.ping(lan.address[4])
    with wan.udp(4) as attacker, lan.udp(4, 9) as victim:

        def flood_arrives():
            """Sends 100 packets, which makes at most 5,000 a second."""
            for _ in range(100):
                attacker.sendto(bytes(64), victim.getsockname())
            count = 0
            while select.select([victim], [], [], 0 if count else 0.3)[0]:
                count += len(victim.recv(100)) != 0
            return count != 0

        assert flood_arrives()
        eventually(lambda: not flood_arrives() and entries(router, "flooded"), "the flood to be dropped")
        assert list(entries(router, "flooded")) == [lan.address[4]]
        assert router.status()["rules"]["flood"]["packets"] >= 100
        wan.ping(lan.address[4])
        eventually(lambda: not entries(router, "flooded"), "the ban to end", 3 * TIMEOUT)
        assert flood_arrives()
