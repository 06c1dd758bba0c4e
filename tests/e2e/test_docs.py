"""The manual's commands run, its configs load, and its links lead somewhere."""

import os
import re
import subprocess

import pytest
import yaml
from conftest import PROGRAM, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# test_tasks.py follows these pages from top to bottom.
TASKS = ["edge-filter.md", "nat-gateway.md", "replay.md", "comparing-caches.md"]
# These need devices or a running router, and have tests of their own. Here their options are checked.
LIVE = re.compile(
    r"sluice (run|top|talkers|status|neighbors|routes|connections|capture|reload|confirm|set)\b"
)


def blocks(page, *languages):
    return re.findall(
        rf"^```(?:{'|'.join(languages)})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL
    )


def transcript(page):
    """Each command of the page's console blocks, with the lines that the page says it prints."""
    for block in blocks(page, "console"):
        for call in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, *printed = call.splitlines()
            yield command, printed


def commands_on(page):
    """Each call of sluice in a block or a table, with the lines that the page says it prints."""
    if page.name in [*TASKS, "two-uplinks.md"]:  # test_uplinks.py runs the commands of that one.
        return
    for block in blocks(page, "sh"):
        yield from (
            (line, []) for line in block.replace("\\\n", "").splitlines() if line.startswith("sluice ")
        )
    yield from (step for step in transcript(page) if step[0].startswith("sluice "))
    yield from ((cell, []) for cell in re.findall(r"\| `(sluice \w+ [^`[]*)` \|", page.read_text()))


@pytest.fixture
def try_command(sluice, tmp_path):
    """Runs a shell line in a folder that has the files that the examples name."""
    (tmp_path / "config").symlink_to(ROOT / "config")
    (tmp_path / "router.yaml").write_text(blocks(ROOT / "README.md", "yaml")[0])
    sluice("gen", "traffic.pcap", "--packets", 20_000)
    sluice("gen", "trace.pcap", "--packets", 20_000)
    environment = os.environ | {"PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"}

    def run(line, printed=()):
        if live := LIVE.search(line):
            options = re.findall(r" (--?[a-z][\w-]*)", re.split(r" -- | \| ", line[live.end() :])[0])
            assert set(options) <= set(re.findall(r"--?[\w-]+", sluice(live[1], "--help").stdout)), line
            return
        shell = ["bash", "-o", "pipefail", "-c", line]
        done = subprocess.run(
            shell, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert done.stdout.splitlines()[: len(printed)] == list(printed), line

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(commands_on(page))], ids=lambda page: page.name
)
def test_commands_run_and_print_what_the_page_says(page, try_command):
    for line, printed in commands_on(page):
        try_command(line, printed)


def test_every_help_has_an_example_that_runs(sluice, try_command):
    names = re.findall(r"^  (\w+)  ", sluice("--help").stdout, re.MULTILINE)
    assert "replay" in names
    for name in names:
        examples = sluice(name, "--help").stdout.partition("\nExample:\n")[2].strip().splitlines()
        assert any(f"sluice {name}" in line for line in examples), name
        for line in examples:
            try_command(line)


def test_the_readme_shows_what_quickstart_prints(sluice, tmp_path):
    (tmp_path / "build").mkdir()
    (tmp_path / "config").symlink_to(ROOT / "config")
    for arguments in re.findall(
        r"^build/sluice ([^>\n]*)", (ROOT / "tools/quickstart").read_text(), re.MULTILINE
    ):
        printed = sluice(*arguments.split()).stdout
    shown = [line for line in blocks(ROOT / "README.md", "text")[0].splitlines() if line != "..."]
    assert len(shown) >= 5
    assert [line for line in printed.splitlines() if line in shown] == shown


def test_every_config_in_the_manual_and_in_config_loads(sluice, tmp_path):
    links = """interfaces:
  - {name: lan, device: net_null0, addresses: 198.18.0.1/24}
  - {name: wan, device: net_null1, addresses: 198.18.1.1/24}
  - {name: guests, parent: lan, vlan: 20}
"""
    texts = [block for page in PAGES if page.name not in TASKS for block in blocks(page, "yaml")]
    assert len(texts) >= 5
    for text in texts:
        (tmp_path / "shown.yaml").write_text(text if "interfaces" in yaml.safe_load(text) else links + text)
        sluice("check", "-c", "shown.yaml")
    for path in ROOT.glob("config/*.yaml"):
        assert "warning" not in sluice("check", "-c", path).stderr


def test_the_manual_names_every_policy(sluice, tmp_path):
    (tmp_path / "c.yaml").write_text("interfaces: [{name: a, device: net_null0}]\ncache: {policy: qqqqqq}\n")
    policies = re.search(r"valid: ([^)]*)", sluice("check", "-c", "c.yaml", status=2).stderr)[1].split(", ")
    assert "adaptive" in policies
    assert set(policies) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/caches.md").read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text(), "the README does not list it"
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
