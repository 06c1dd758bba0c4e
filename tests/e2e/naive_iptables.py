"""What the output of iptables-save does to the first packet of a forwarded connection, read rule by rule."""

import re
import shlex
from collections import defaultdict
from ipaddress import ip_address, ip_network

HOOKS = [
    *[(table, "PREROUTING") for table in ("raw", "mangle", "nat")],
    *[(table, "FORWARD") for table in ("mangle", "filter", "security")],
    *[(table, "POSTROUTING") for table in ("mangle", "nat")],
]


def in_ports(port, text):
    ranges = [each.split(":") for each in text.split(",")]
    return any(int(ends[0]) <= port <= int(ends[-1]) for ends in ranges)


def is_named(name, pattern):
    return name.startswith(pattern[:-1]) if pattern.endswith("+") else name == pattern


TESTS = {
    "-s": lambda packet, text: ip_address(packet["src"]) in ip_network(text),
    "-d": lambda packet, text: ip_address(packet["dst"]) in ip_network(text),
    "-i": lambda packet, text: is_named(packet["in"], text),
    "-o": lambda packet, text: is_named(packet["out"], text),
    "-p": lambda packet, text: packet["proto"] == text,
    "--dport": lambda packet, text: in_ports(packet["dport"], text),
    "--dports": lambda packet, text: in_ports(packet["dport"], text),
    "--state": lambda packet, text: "NEW" in text,
    "--ctstate": lambda packet, text: "NEW" in text,
    "--icmp-type": lambda packet, text: text == "8",
}
NO_TESTS = "-A -m -j --limit --log-prefix --reject-with --to-source --to-destination".split()


class NaiveIptables:
    def __init__(self, text, skipped_lines):
        self.chains, self.policies, table = defaultdict(list), {}, None
        for number, line in enumerate(text.splitlines(), 1):
            if line.startswith("*"):
                table = line[1:]
            elif line.startswith(":"):
                self.policies[table, line.split()[0][1:]] = line.split()[1]
            elif line.startswith("-A") and number not in skipped_lines:
                self.chains[table, line.split()[1]].append(shlex.split(line))
        self.interfaces = sorted(set(re.findall(r" -[io] ([\w.]+) ", text)) - {"lo"})

    def walk(self, table, name, packet):
        """The words of the rule that decides, from its target on."""
        for words in self.chains[table, name]:
            options = [(at, word) for at, word in enumerate(words) if word[0] == "-" and word not in NO_TESTS]
            if "-j" in words and all(
                TESTS[word](packet, words[at + 1]) != (words[at - 1] == "!") for at, word in options
            ):
                target = words[words.index("-j") + 1 :]
                if target[0] == "RETURN":
                    break
                if (table, target[0]) in self.policies:
                    target = self.walk(table, target[0], packet)
                if target and target[0] != "LOG":
                    return target
        return None

    def judge(self, packet, route):
        """The fate, and the packet as it leaves. `route` gives the interface for a destination."""
        packet = dict(packet)
        for hook in HOOKS:
            packet["out"] = route(packet["dst"])
            target, *options = self.walk(*hook, packet) or [self.policies.get(hook, "ACCEPT")]
            if target in ("DROP", "REJECT"):
                return target, None
            if target == "DNAT":
                packet["dst"], _, port = options[1].partition(":")
                packet["dport"] = int(port or packet["dport"])
            elif target != "ACCEPT":
                packet["src"] = {"SNAT": options[-1:], "MASQUERADE": ["masquerade"]}[target][0]
        return "ACCEPT", packet
