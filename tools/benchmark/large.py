"""Sixteen model hard disks with the metadata and the directories of 100 TB."""

import json
import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .common import EPSFS, MIB, Results, mounted, peak_memory_mib, run, seconds, wait_until
from .spindles import Disks, make_image, memory, spinning

WORK = "100 TB on model disks"
WAIT = "100 TB on model disks: the longest wait of a small synced write, ms"
INODES_PER_TB = 4000


def build_with_stand_ins(pool: Path, stand_ins: Path, terabytes: int) -> None:
    order = f"EPSFS_LARGE={pool}:{stand_ins}:{terabytes}"
    run("env", order, "cargo", "test", "--lib", "large_volume::")


def build(top: Path, terabytes: int) -> None:
    """The volume's own code writes the metadata. Each disk is a copy of one with the stand-ins."""
    template, seed, point = top / "template", top / "seed", top / "point"
    make_image(template, INODES_PER_TB * terabytes)
    for directory in (point, top / "images"):
        directory.mkdir()

    def inside(image: Path, action: Callable[[], object]) -> None:
        run("mount", "-o", "loop", image, point)
        try:
            action()
        finally:
            run("umount", point)

    def fill() -> None:
        (point / "shards").mkdir(0o700)
        build_with_stand_ins(top / "pool", point / "shards", terabytes)

    inside(template, fill)
    (top / "pool").rename(seed)
    for node in sorted(seed.iterdir()):
        image = top / "images" / node.name
        run("cp", "--sparse=always", template, image)
        inside(image, lambda: run("cp", "-a", f"{node}/.", point))  # noqa: B023
    shutil.rmtree(seed)
    template.unlink()


def longest_wait_ms(point: Path, go_on: Callable[[float], bool]) -> float:
    """`go_on` is given the seconds that have passed."""
    began, longest = time.perf_counter(), 0.0
    while go_on(time.perf_counter() - began):
        started = time.perf_counter()
        with (point / "small").open("wb", buffering=0) as file:
            file.write(bytes(4096))
            os.fsync(file.fileno())
        longest = max(longest, time.perf_counter() - started)
        time.sleep(0.1)
    return longest * 1000


def is_listing(point: Path) -> bool:
    nodes = json.loads(run(EPSFS, "status", point, "--json"))["nodes"]
    return any(node["unlisted"] for node in nodes)


def idle_requests(disks: Disks) -> int:
    """Over ten seconds, with all that can be evicted gone from the cache."""
    time.sleep(10)
    os.sync()
    time.sleep(6)
    Path("/proc/sys/vm/drop_caches").write_text("3")
    before = sum(disk.requests() for disk in disks.all)
    time.sleep(10)
    return sum(disk.requests() for disk in disks.all) - before


def make_debt(point: Path) -> None:
    block, paths = os.urandom(4 * MIB), [point / f"debt-{index}" for index in range(400)]
    for path in paths:
        path.write_bytes(block)
    run("sync", point)
    for index, path in enumerate(paths):
        if index % 3:
            path.unlink()


def use(disks: Disks, point: Path, results: Results) -> None:
    started = time.perf_counter()
    with mounted(disks.pool, point) as daemon, ThreadPoolExecutor(1) as beside:
        (point / "huge").stat()
        results.add(WORK, "cold mount, s", time.perf_counter() - started)
        results.add(WAIT, "beside the audit", longest_wait_ms(point, lambda passed: passed < 10))
        if not is_listing(point):
            print("  The audit ended before that measurement did.")
        wait_until("the audit", lambda: not is_listing(point), 900)
        results.add(WORK, "until all nodes are listed, s", time.perf_counter() - started)
        status = json.loads(run(EPSFS, "status", point, "--json"))
        if status["state"] != "healthy":
            raise RuntimeError(f"the volume is {status['state']}")
        results.add(WORK, "TB", status["used_bytes"] / 1e12)
        longest = max(seconds(lambda: run(EPSFS, "status", point)) for _ in range(10))
        results.add(WORK, "status, the longest of ten, ms", longest * 1000)
        results.add(WAIT, "alone", longest_wait_ms(point, lambda passed: passed < 10))
        results.add(WORK, "requests to the disks while idle", idle_requests(disks))
        deleting = beside.submit(run, "sh", "-c", 'sleep 1; rm "$0"', point / "huge")
        results.add(
            WAIT, "beside a delete of half", longest_wait_ms(point, lambda passed: passed < 15)
        )
        deleting.result()
        shutil.rmtree(point / "files")
        make_debt(point)
        results.add(
            WAIT, "beside a cleaning debt", longest_wait_ms(point, lambda passed: passed < 10)
        )
        results.add(WORK, "peak memory, MiB", peak_memory_mib(daemon))


def measure(work: Path, quick: bool, results: Results) -> None:
    with memory(work / "disks") as top:
        build(top, 10 if quick else 100)
        with spinning(top, 1) as disks:
            use(disks, top / "mnt", results)
