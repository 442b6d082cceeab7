"""`epsfs import` on model disks, against rsync into the mount and a verifying read."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .common import EPSFS, MIB, Results, mounted, run
from .hard_disks import Shape, chill, model
from .spindles import Disks, memory
from .workloads import make_archive

LARGE = "Model disks: bring in large files and verify them, MiB/s"
SMALL = "Model disks: bring in small files from memory and verify them, files per s"
FROM_MEMORY = "Model disks: bring in large files from memory and verify them, MiB/s"
IMPORT, RSYNC = "epsfs import", "rsync and a read"

SHAPE = Shape(4, 2, 3, 1200)
LARGE_FILES, SMALL_FILES = 4, 5000


def copy_seconds(disks: Disks, point: Path, *command: str | Path) -> float:
    """The time until the command's files are durable in a new volume."""
    chill(disks, *range(len(disks.all)))
    run(EPSFS, "init", disks.pool, f"--nodes={len(disks.all)}", f"--parity={SHAPE.parity}")
    with mounted(disks.pool, point):
        return disks.model_seconds(lambda: run(*command), lambda: run("sync", point))


def compare(source: Path, point: Path) -> None:
    if differences := run("rsync", "-naHAXci", "--omit-dir-times", f"{source}/", point):
        raise RuntimeError(f"the copy differs: {differences[:2000]}")


def import_seconds(disks: Disks, old: Disks, source: Path, point: Path) -> float:
    """`import` reads its copies back itself, so the comparison afterwards is not timed."""
    chill(old)
    took = copy_seconds(disks, point, EPSFS, "import", point, source)
    with mounted(disks.pool, point):
        compare(source, point)
    return took


def rsync_seconds(disks: Disks, old: Disks, source: Path, point: Path) -> float:
    """The unmounting and mounting that empty the caches are not timed."""
    chill(old)
    took = copy_seconds(disks, point, "rsync", "-aHAX", f"{source}/", point)
    chill(disks)
    chill(old)
    with mounted(disks.pool, point):
        return took + disks.model_seconds(lambda: compare(source, point))


WAYS: dict[str, Callable[[Disks, Disks, Path, Path], float]] = {
    IMPORT: import_seconds,
    RSYNC: rsync_seconds,
}


def measure(work: Path, quick: bool, results: Results) -> None:
    share = 8 if quick else 1
    file_mib, small_files = SHAPE.mib // LARGE_FILES // share, SMALL_FILES // share
    with (
        memory(work / "sources") as top,
        model(work, SHAPE) as disks,
        model(top, replace(SHAPE, data=1, parity=0)) as old,
    ):
        large, small = old.all[0].point / "large", top / "small"
        (top / "large").mkdir()
        small.mkdir()
        for index in range(LARGE_FILES):
            (top / f"large/{index}").write_bytes(os.urandom(MIB) * file_mib)
        run("cp", "-a", top / "large", large)
        make_archive(top / "tree.tar", small_files)
        run("tar", "-xf", top / "tree.tar", "-C", small)
        for title, source, amount in [
            (LARGE, large, LARGE_FILES * file_mib),
            (FROM_MEMORY, top / "large", LARGE_FILES * file_mib),
            (SMALL, small, small_files),
        ]:
            for who, seconds in WAYS.items():
                took = seconds(disks, old, source, disks.pool.parent / "mnt")
                results.add(title, who, amount / took)
