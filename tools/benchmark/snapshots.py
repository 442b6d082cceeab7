"""A million files: what they take, and what snapshots, checkpoints and copies cost beside them."""

import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Event

from .common import EPSFS, MIB, Results, drop_caches, mounted, peak_memory_mib, run, seconds
from .systems import Epsfs
from .workloads import fio

WAIT = "With many files, the longest call, ms"
COST = "With many files"


def stored_bytes(pool: Path, pattern: str) -> int:
    return sum(path.stat().st_blocks * 512 for path in pool.glob(pattern))


def first_metadata(pool: Path) -> Path:
    """A checkpoint ends by deleting it."""
    return min((pool / "node-00/shards").glob("8*"))


def footprint(system: Epsfs) -> tuple[float, float, float]:
    """The peak memory and the time of a cold mount, and the stored metadata, at their best of three."""
    system.stop()
    samples = []
    for _ in range(3):
        drop_caches()
        began = time.perf_counter()
        with mounted(system.store, system.mount, "ro") as daemon:
            samples.append((peak_memory_mib(daemon) * MIB, time.perf_counter() - began))
    metadata = stored_bytes(system.store, "*/shards/8*")
    system.start()
    return min(it[0] for it in samples), min(it[1] for it in samples), metadata


def waits(system: Epsfs, label: str, work: Callable[[], object], results: Results) -> None:
    """Three kinds of call go on beside `work`, each on a thread of its own."""
    done, path = Event(), system.mount / "probe"
    with path.open("wb", buffering=0) as file, ThreadPoolExecutor(3) as pool:

        def synced_write() -> None:
            file.write(b"x")
            os.fsync(file.fileno())

        def longest(call: Callable[[], object]) -> float:
            times = [seconds(call)]
            while not done.wait(0.01):
                times.append(seconds(call))
            return max(times)

        calls: dict[str, Callable[[], object]] = {
            "read": lambda: os.listxattr(system.mount),
            "change": lambda: os.utime(system.mount),
            "synced write": synced_write,
        }
        probes = {name: pool.submit(longest, call) for name, call in calls.items()}
        try:
            results.add(COST, f"{label}, ms", seconds(work) * 1000)
        finally:
            done.set()
        for name, probe in probes.items():
            results.add(WAIT, f"{name} beside {label}", probe.result() * 1000)


def checkpoint(system: Epsfs) -> None:
    """Lengthens the history until one has been taken."""
    first, count = first_metadata(system.store), 0
    while first.exists():
        count += 1
        os.setxattr(system.mount / "0", "user.filler", bytes([count % 256]) * 60_000)
        time.sleep(0.001)


def overwritten(system: Epsfs, writes: int) -> None:
    """Each write splits an extent, and so adds two."""
    path = system.mount / "image"
    path.write_bytes(bytes(256 * (writes + 1)))
    descriptor = os.open(path, os.O_WRONLY | os.O_DIRECT)
    for place in random.Random(1).sample(range(1, writes + 1), writes):
        os.pwrite(descriptor, bytes(16), 256 * place)
    os.close(descriptor)


def measure(work: Path, quick: bool, results: Results) -> None:
    count, rng = 100_000 if quick else 1_000_000, random.Random(1)
    with Epsfs(work) as system:

        def snapshot(action: str, name: object) -> None:
            run(EPSFS, "snapshot", action, system.mount, str(name))

        paths = [system.mount / f"{index // 1000}/file-{index:07}" for index in range(count)]
        empty = footprint(system)
        system.stop()
        run(EPSFS.parent / "examples/many-files", system.store, str(count))
        system.start()
        waits(system, "nothing", lambda: time.sleep(5), results)
        waits(system, "a checkpoint and its cause", lambda: checkpoint(system), results)
        none = footprint(system)
        results.add(COST, "memory for each file, bytes", (none[0] - empty[0]) / count)
        results.add(COST, "cold mount, s", none[1])

        waits(system, "making a snapshot", partial(snapshot, "create", 0), results)
        for name in range(1, 100):
            for path in rng.sample(paths, count // 1000):
                descriptor = os.open(path, os.O_WRONLY)
                os.write(descriptor, rng.randbytes(100))
                os.close(descriptor)
            snapshot("create", name)
        for what, *pair in zip(("memory", "mount time", "metadata"), footprint(system), none):
            results.add(COST, f"{what} with 100 snapshots / with none", pair[0] / pair[1])
        waits(system, "a checkpoint with snapshots", lambda: checkpoint(system), results)
        waits(system, "deleting a snapshot", partial(snapshot, "delete", 50), results)
        waits(system, "listing", lambda: run(EPSFS, "snapshot", "list", system.mount), results)

        large = system.mount / "large"
        fio(large, 1024 if quick else 10240, "write", "--bs=1M")
        time.sleep(5)
        before = stored_bytes(system.store, "*/*/*")
        copy = seconds(lambda: run("cp", large, system.mount / "copy"), system.make_durable)
        results.add(COST, "cp of the large file and sync, ms", copy * 1000)
        results.add(COST, "which takes, KiB", (stored_bytes(system.store, "*/*/*") - before) / 1024)
    with Epsfs(work) as system:
        overwritten(system, count // 2)
        per_extent = (footprint(system)[0] - empty[0]) / count
        results.add(COST, "memory for each further extent, bytes", per_extent)
