"""Another build of Sluice, which runs beside the present one in every row."""

import subprocess
import sys
from pathlib import Path

from .meter import BASELINE, Field, is_peer, launched_with
from .workload import ROOT

BUILDS = ROOT / "build/baselines"


def program_of(name: str) -> Path:
    """`name` is the path of a program, or a git commit, which is built once and then kept."""
    if Path(name).is_file():
        return Path(name).resolve()
    git = ["git", "-C", str(ROOT)]
    found = subprocess.run(
        [*git, "rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}"],
        capture_output=True,
        text=True,
    )
    if found.returncode != 0:
        raise SystemExit(f"--baseline {name}: no such file, and no such commit in {ROOT}")
    tree = BUILDS / found.stdout.strip()
    program = tree / "build/sluice"
    if not program.exists():
        print(f"building {name} in {tree}", file=sys.stderr)
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output([*git, "archive", tree.name])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        if subprocess.run([tree / "tools/build"]).returncode != 0:
            raise SystemExit(f"--baseline {name}: that commit does not build here")
    return program


def with_baseline(field: Field, program: Path) -> Field:
    """Adds a twin of each Sluice, which differs only in running `program`."""
    twins = {
        name + BASELINE: launched_with(contender, sluice=program)
        for name, contender in field.items()
        if not is_peer(name)
    }
    return field | twins
