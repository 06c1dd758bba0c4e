"""What every end-to-end test needs: the program, and the outside data where there is some."""

import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = Path(os.environ.get("SLUICE", ROOT / "build/sluice"))


@pytest.fixture
def sluice(tmp_path):
    """Runs the program in the test's folder, checks its exit status and returns the finished process."""

    def run(*arguments, status=0, timeout=120, **options):
        options.setdefault("cwd", tmp_path)
        done = subprocess.run(
            [PROGRAM, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
        )
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def data():
    """The folder of real traces, rule sets and routes, which is not part of the project."""
    folder = Path(os.environ.get("SLUICE_TEST_DATA", ROOT.parent / "shared/data"))
    if not folder.is_dir():
        pytest.skip("no outside test data; set SLUICE_TEST_DATA to its folder")
    return folder
