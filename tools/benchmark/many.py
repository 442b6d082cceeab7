"""Far more files than fit in memory: through `Volume`, through a mount, and on model disks."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from .common import EPSFS, MIB, Mounter, Results, attached, drop_caches, mounted, run, seconds
from .hard_disks import chill
from .scale import make_files
from .spindles import make_image, memory, spinning, unmodelled
from .systems import Epsfs

FIND = "Cold find -ls on model disks, with the mount, s"
BUDGET = "memory=128M"
#: The model volume's data and parity nodes.
DATA, PARITY = 4, 2
#: The disk space to offer for each file. Little is written, but the reserve takes inodes too.
BYTES_PER_FILE = 16384


def many_files(pool: Path, count: int, *action: str) -> dict[str, Any]:
    """Runs many_files.rs, which may take longer than `run` allows."""
    program = EPSFS.parent / "examples/many-files"
    return dict(json.loads(subprocess.check_output([program, pool, str(count), *action])))


def list_all(top: Path, count: int) -> None:
    lines = int(run("sh", "-c", 'find "$0" -ls | grep -c /file-', top))
    if lines != count:
        raise RuntimeError(f"found {lines} files of {count}")


def cold_mount_seconds(system: Epsfs) -> float:
    system.stop()
    drop_caches()
    return seconds(system.start, lambda: (system.mount / "0").stat())


def through_volume(work: Path, count: int, results: Results) -> None:
    """The nodes lie in a sparse image, so that the machine's disk need not hold the reserve."""
    image = work / "many.img"
    run("truncate", "--size", str((count + 10_000_000) * BYTES_PER_FILE), image)
    run("mkfs.ext4", "-q", "-i", "65536", "-O", "^has_journal", "-E", "lazy_itable_init", image)
    with attached("loop,discard,noinit_itable", image, work / "many"):
        make_and_look_up(work / "many", count, results)
    image.unlink()


def make_and_look_up(work: Path, count: int, results: Results) -> None:
    label = f"{count:,} files through Volume"
    with Epsfs(work) as system:
        system.stop()
        made = many_files(system.store, count)
        results.add(label, "peak memory, MiB", made["peak_bytes"] / MIB)
        # The last tenth is long enough to have its share of compaction.
        laps: list[tuple[int, float]] = made["laps"]
        first, before_last, last = laps[0], laps[len(laps) * 9 // 10 - 1], laps[-1]
        early, late = first[0] / first[1], (last[0] - before_last[0]) / (last[1] - before_last[1])
        results.add(label, "files per s, the first hundredth", early)
        results.add(label, "files per s, the last tenth", late)
        results.add(label, "the last rate, of the first", late / early)
        results.add(label, "cold mount, s", cold_mount_seconds(system))
        system.stop()
        reads = many_files(system.store, count, "look-up")["reads"]
        results.add(label, "reads for a cold lookup", reads)


def through_mount(work: Path, count: int, results: Results) -> None:
    label = f"{count:,} files through a mount with {BUDGET}"
    with Epsfs(work, mounter=Mounter(options=f",{BUDGET}")) as system:
        making = seconds(lambda: make_files(system.mount, count, 1000), system.make_durable)
        results.add(label, "making, s", making)
        peak_mib = system.peak_memory_mib()
        results.add(label, "cold mount, s", cold_mount_seconds(system))
        results.add(label, "find -ls, s", seconds(lambda: list_all(system.mount, count)))
        deleting = seconds(lambda: run("find", system.mount, "-mindepth", "1", "-delete"))
        results.add(label, "deleting, s", deleting)
        results.add(label, "peak memory, MiB", max(peak_mib, system.peak_memory_mib()))


def find_on_epsfs(work: Path, count: int) -> float:
    with memory(work / "disks") as top:
        (top / "images").mkdir()
        for index in range(DATA + PARITY):
            make_image(top / f"images/node-{index:02}")
        with unmodelled(top):
            run(EPSFS, "init", top / "pool", f"--nodes={DATA + PARITY}", f"--parity={PARITY}")
            many_files(top / "pool", count)
        # The disks keep true time, so that the daemon's own work counts in full.
        with spinning(top, 1) as disks:
            chill(disks)
            started = time.perf_counter()
            with mounted(disks.pool, top / "mnt"):
                list_all(top / "mnt", count)
                return time.perf_counter() - started


def find_on_ext4(work: Path, count: int) -> float:
    with memory(work / "disks") as top:
        (top / "images").mkdir()
        make_image(top / "images/ext4", count * 11 // 10)
        # `find` reads no data, and a block for each file would fill the machine's memory.
        with unmodelled(top):
            make_files(top / "pool/ext4", count, 1000, b"")
            os.sync()
        with spinning(top, 1) as disks:
            chill(disks)
            return seconds(lambda: list_all(disks.pool, count))


def on_model_disks(work: Path, count: int, results: Results) -> None:
    results.add(FIND, "epsfs", find_on_epsfs(work, count))
    results.add(FIND, "ext4", find_on_ext4(work, count))
