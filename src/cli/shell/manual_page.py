#!/usr/bin/python3
"""Prints the manual page of the program given. The commands, options and examples come from its --help."""

import re
import subprocess
import sys

HEAD = r""".TH SLUICE 1 "" "{version}" "User Commands"
.SH NAME
sluice \- DPDK packet classifier and router with a flow cache on each core
.SH SYNOPSIS
.B sluice
.IR COMMAND " [" OPTIONS ]
.SH DESCRIPTION
Sluice routes IPv4 and IPv6 by the rules and routes of one YAML file.
Each core answers most packets from a small flow cache, and sends the rest to a shared classifier.
Results go to standard output, and logs to standard error.
.SH COMMANDS"""

FOOT = r""".SH SIGNALS
SIGHUP reloads a router's config.
SIGINT and SIGTERM let the packets inside finish, and print the summary.
.SH EXIT STATUS
0 when done, 1 after a failure while running, 2 for a wrong call, config or input file.
.SH ENVIRONMENT
.TP
.B SPDLOG_LEVEL
How much to log: debug, info, warn or error.
.TP
.BR RUNTIME_DIRECTORY ", " XDG_RUNTIME_DIR
Where the control socket is, unless the config says.
.SH FILES
.TP
.I /etc/sluice/sluice.yaml
The config of sluice.service.
.TP
.I /usr/share/sluice/sluice.schema.json
The JSON Schema of a config, for editors.
.TP
.I /usr/share/doc/sluice
The manual in docs, and example configs in config."""


def output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def roff(text: str) -> str:
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")


def entries(help_text: str, heading: str) -> list[str]:
    """The items under a heading, each on one line."""
    body = help_text.partition(f"\n{heading}:\n")[2].partition("\n\n")[0]
    return [line.strip() for line in re.sub(r"\n {3,}", "  ", body).splitlines()]


def command_section(name: str, help_text: str) -> list[str]:
    description, usage = help_text.splitlines()[:2]
    lines = [f'.SS "{roff(usage.removeprefix("Usage: "))}"', roff(description) + "."]
    for entry in entries(help_text, "Positionals") + entries(help_text, "Options"):
        term, *meaning = re.split(r" {2,}", entry)
        if "--help" not in term:
            lines += [".TP", f".B {roff(term)}", roff(" ".join(meaning))]
    examples = help_text.partition("\nExample:\n")[2].splitlines()
    if not examples:
        sys.exit(f"sluice {name} --help has no example")
    return [*lines, ".PP", ".EX", *(roff(line.strip()) for line in examples), ".EE"]


def main(program: str) -> None:
    lines = [HEAD.format(version=output(program, "--version"))]
    for entry in entries(output(program, "--help"), "Subcommands"):
        name = entry.split()[0]
        lines += command_section(name, output(program, name, "--help"))
    print("\n".join([*lines, FOOT]))


if __name__ == "__main__":
    main(sys.argv[1])
