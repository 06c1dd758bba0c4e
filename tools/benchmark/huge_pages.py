"""Reserves huge pages for the length of a benchmark, so that every contender has them."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

POOL = Path("/sys/kernel/mm/hugepages/hugepages-2048kB")
PAGE_MIB = 2
# All contenders of a comparison are in memory at once, and Sluice takes none unless 1 GiB would be left.
NEEDED_MIB = 6144


def free_mib() -> int:
    return int((POOL / "free_hugepages").read_text()) * PAGE_MIB if POOL.exists() else 0


def resize_pool(pages: int) -> None:
    command = [*(["sudo"] if os.geteuid() != 0 else []), "tee", str(POOL / "nr_hugepages")]
    subprocess.run(command, input=str(pages), text=True, stdout=subprocess.DEVNULL, check=False)


@contextmanager
def reserved() -> Iterator[None]:
    if free_mib() >= NEEDED_MIB:
        yield
        return
    if not POOL.exists():
        raise SystemExit("this kernel has no 2 MiB huge pages, which the benchmark needs")
    before = int((POOL / "nr_hugepages").read_text())
    try:
        resize_pool(before + (NEEDED_MIB - free_mib()) // PAGE_MIB)
        if free_mib() < NEEDED_MIB:
            raise SystemExit(
                f"the benchmark needs {NEEDED_MIB} MiB of huge pages, and got {free_mib()}; "
                "free some memory, and run it as root or with sudo at hand"
            )
        yield
    finally:
        resize_pool(before)
