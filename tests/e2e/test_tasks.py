"""The manual's task pages, typed into one shell as a new user would type them."""

import os
import re
import subprocess

import pytest
from conftest import PROGRAM, ROOT
from test_docs import TASKS, blocks, transcript

END = "-- end of command --"
AWAIT_ROUTER = (
    "for _ in $(seq 300); do sluice status &>/dev/null && break; kill -0 $! || exit; sleep 0.1; done"
)
# The namespaces' names exist only in this mount namespace, and all processes end with the shell.
ISOLATED = ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child"]
PRIVATE_NAMES = "mkdir -p /run/netns && mount -t tmpfs none /run/netns || exit"


def follow(network, *names):
    """Saves the pages' configs, runs their commands, and finds the lines that they show in the output."""
    pages = [ROOT / "docs" / name for name in names]
    for config in (block for page in pages for block in blocks(page, "yaml")):
        (network.folder / re.match(r"# (\S+)\n", config)[1]).write_text(config)
    steps = [step for page in pages for step in transcript(page)]
    script = ["trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT"] + [PRIVATE_NAMES] * bool(network.middle)
    for command, shown in steps:
        if command.endswith("&"):
            script += [command.removesuffix("&") + ">&2 &", AWAIT_ROUTER]
        else:  # A command may fail only if the page shows what it prints.
            script.append(command if shown else f"{command} || exit")
        script.append(f"echo {END}")
    shell = network.spawn(
        ISOLATED * bool(network.middle) + ["bash", "-c", "\n".join(script)],
        env=os.environ | {"PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"},
        stdout=subprocess.PIPE,
        text=True,
    )
    outputs = shell.communicate(timeout=120)[0].split(END)[:-1]
    for (command, shown), output in zip(steps, outputs):
        remaining = iter(output.splitlines())
        for line in shown:
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert any(re.fullmatch(pattern, each) for each in remaining), f"$ {command}\n{output}"
    assert len(outputs) == len(steps), f"this failed: {steps[len(outputs)][0]}"


@pytest.mark.root
@pytest.mark.parametrize("name", TASKS[:2])
def test_a_task_on_the_test_bed(network, name):
    follow(network, "test-bed.md", name)


@pytest.mark.parametrize("name", TASKS[2:])
def test_a_task_without_root(network, name):
    follow(network, name)
