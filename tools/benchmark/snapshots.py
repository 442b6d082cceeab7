"""A million files: what they take, and what snapshots, checkpoints and copies cost beside them."""

import itertools
import json
import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Event
from typing import NamedTuple

from .common import EPSFS, Results, drop_caches, memory_bytes, mounted, run, seconds
from .systems import Epsfs
from .workloads import fio

WAIT = "With many files, the longest call, ms"
COST = "With many files"
FILLER_BYTES = 60_000


def stored_bytes(pool: Path, pattern: str) -> int:
    return sum(path.stat().st_blocks * 512 for path in pool.glob(pattern))


def first_metadata(pool: Path) -> Path:
    """A checkpoint ends by deleting it."""
    return min((pool / "node-00/shards").glob("8*"))


class Footprint(NamedTuple):
    memory: float
    peak_memory: float
    mount_time: float
    metadata: float


def footprint(system: Epsfs) -> Footprint:
    """After a cold mount, at the best of three."""
    system.stop()
    samples = []
    for _ in range(3):
        drop_caches()
        began = time.perf_counter()
        with mounted(system.store, system.mount, "ro") as daemon:
            memory = [memory_bytes(daemon, field) for field in ("VmRSS", "VmHWM")]
            samples.append((*memory, time.perf_counter() - began))
    metadata = stored_bytes(system.store, "*/shards/8*")
    system.start()
    resident, peak, took = map(min, zip(*samples, strict=True))
    return Footprint(resident, peak, took, metadata)


def memory_each(what: str, full: Footprint, empty: Footprint, count: int, results: Results) -> None:
    results.add(COST, f"memory for each {what}, bytes", (full.memory - empty.memory) / count)
    peak = (full.peak_memory - empty.peak_memory) / count
    results.add(COST, f"peak at mount for each {what}, bytes", peak)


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


def lengthen_history(system: Epsfs, index: int) -> None:
    os.setxattr(system.mount / "0", "user.filler", bytes([index % 256]) * FILLER_BYTES)


def checkpoint(system: Epsfs, data_bytes: int, label: str, results: Results) -> None:
    """One is due at a history of three times the state. Most of that is made beforehand."""
    status = json.loads(run(EPSFS, "status", system.mount, "--json"))
    listed = json.loads(run(EPSFS, "snapshot", "list", system.mount, "--json"))
    state_bytes = status["used_bytes"] - listed["freeable_bytes"] - data_bytes
    stored = 6 * stored_bytes(system.store, "node-00/shards/8*")
    for index in range((3 * state_bytes - stored) // FILLER_BYTES):
        lengthen_history(system, index)
    system.make_durable()
    first = first_metadata(system.store)

    def bring_on() -> None:
        for index in itertools.takewhile(lambda _: first.exists(), itertools.count()):
            lengthen_history(system, index)
            time.sleep(0.02 if index < 80 else 0.2)

    waits(system, label, bring_on, results)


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
        checkpoint(system, 100 * count, "a checkpoint", results)
        none = footprint(system)
        memory_each("file", none, empty, count, results)
        results.add(COST, "cold mount, s", none.mount_time)

        waits(system, "making a snapshot", partial(snapshot, "create", 0), results)
        for name in range(1, 100):
            for path in rng.sample(paths, count // 1000):
                descriptor = os.open(path, os.O_WRONLY)
                os.write(descriptor, rng.randbytes(100))
                os.close(descriptor)
            snapshot("create", name)
        for what, *pair in zip(Footprint._fields, footprint(system), none, strict=True):
            results.add(
                COST, f"{what.replace('_', ' ')} with 100 snapshots / with none", pair[0] / pair[1]
            )
        checkpoint(system, 100 * count, "a checkpoint with snapshots", results)
        waits(system, "deleting a snapshot", partial(snapshot, "delete", 50), results)
        waits(system, "listing", lambda: run(EPSFS, "snapshot", "list", system.mount), results)
        for share, name in (("0.1%", 98), ("10%", 0)):
            took = seconds(partial(snapshot, "restore", name))
            results.add(COST, f"restoring {share} of them, ms", took * 1000)

        large = system.mount / "large"
        fio(large, 1024 if quick else 10240, "write", "--bs=1M")
        time.sleep(5)
        before = stored_bytes(system.store, "*/*/*")
        copy = seconds(lambda: run("cp", large, system.mount / "copy"), system.make_durable)
        results.add(COST, "cp of the large file and sync, ms", copy * 1000)
        results.add(COST, "which takes, KiB", (stored_bytes(system.store, "*/*/*") - before) / 1024)
    with Epsfs(work) as system:
        overwritten(system, count // 2)
        memory_each("further extent", footprint(system), empty, count, results)
