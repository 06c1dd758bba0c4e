"""What every end-to-end test needs: the program, and the outside data where there is some."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness", "kernel_tables")
from harness import Namespace, Network  # noqa: E402

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = Path(os.environ.get("SLUICE", ROOT / "build/sluice"))
DATA = Path(os.environ.get("SLUICE_TEST_DATA", ROOT.parent / "shared/data")).absolute()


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
    if not DATA.is_dir():  # tools/count-results allows this skip, by the start of its reason.
        pytest.skip("no outside test data; set SLUICE_TEST_DATA to its folder")
    return DATA


def pytest_configure(config):
    config.addinivalue_line("markers", "root: needs root, to make network namespaces")
    config.addinivalue_line("markers", "qemu: boots a QEMU guest")


def pytest_runtest_setup(item):
    if item.get_closest_marker("root"):
        try:
            os.close(Namespace().fd)
        except PermissionError:
            pytest.skip("needs root, to make network namespaces")


@pytest.fixture
def network(request, tmp_path):
    """A harness.Network, in namespaces if the test is marked `root`. Its routers' counts must add up."""
    made = Network(PROGRAM, tmp_path, isolated=request.node.get_closest_marker("root") is not None)
    yield made
    made.close()


@pytest.fixture(autouse=True)
def runtime_folder(monkeypatch):
    """Keeps each test's default control socket and DPDK's sockets apart from any other router's."""
    with tempfile.TemporaryDirectory(prefix="sluice-") as folder:  # Short, as a socket's path must be.
        monkeypatch.setenv("RUNTIME_DIRECTORY", folder)
        yield Path(folder)
