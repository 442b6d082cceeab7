"""Streaming, rebuilding and scrubbing on model hard disks, as shares of what those can do."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from .common import (
    MIB,
    OURS,
    Mounter,
    Results,
    mounted,
    peak_memory_mib,
    run,
    wait_until,
    write_file,
)
from .spindles import BYTES_PER_S, Disk, Disks, make_image, memory, spinning
from .workloads import make_archive

WRITE = "Model disks: sequential write with fsync, of k disks' speed"
READ = "Model disks: cold sequential read, of k disks' speed"
FOUR_READERS = "Model disks: four readers at once, of k disks' speed"
REBUILD = "Model disks: rebuild two nodes, of a new disk's speed"
SCRUB = "Model disks: scrub, of all disks' speed"
SYNCED = "Model disks: 4 KiB synced, ms"
UNTAR = "Model disks: untar, made durable, files per s"
MEMORY = "Model disks: peak memory, MiB"


@dataclass(frozen=True)
class Shape:
    data: int
    parity: int
    slowdown: int
    mib: int

    def __str__(self) -> str:
        return f"{self.data} + {self.parity}"

    @property
    def least_seconds(self) -> float:
        """What each disk takes to stream its part of the file."""
        return self.mib * MIB / self.data / BYTES_PER_S


#: Few, since a user's mount commits twice for each.
TAR_FILES = 100
SHAPES = [Shape(4, 2, 3, 2400), Shape(11, 5, 8, 4400)]


def settle() -> None:
    """Soon after a mount, ext4 reads each disk's bitmaps. That is no part of what is measured."""
    wait_until("ext4 to settle", lambda: "ext4lazyinit" not in run("ps", "-e", "-o", "comm="), 300)


def chill(disks: Disks, *emptied: int) -> None:
    disks.chill(*emptied)
    settle()


def write(disks: Disks, shape: Shape, point: Path) -> float:
    return shape.least_seconds / disks.model_seconds(lambda: write_file(point / "large", shape.mib))


def read(disks: Disks, shape: Shape, point: Path, readers: int) -> float:
    def part(index: int) -> None:
        mib = shape.mib // readers
        source = f"if={point / 'large'}"
        run("dd", source, "of=/dev/null", "bs=1M", f"skip={index * mib}", f"count={mib}")

    with ThreadPoolExecutor(readers) as threads:
        return shape.least_seconds / disks.model_seconds(
            lambda: list(threads.map(part, range(readers)))
        )


def synced_ms(disks: Disks, point: Path) -> float:
    words = ["dd", "if=/dev/zero", f"of={point / 'log'}", "bs=4k", "count=20", "oflag=dsync"]
    return disks.model_seconds(lambda: run(*words)) / 20 * 1000


def untar(disks: Disks, point: Path) -> float:
    archive = disks.pool.parent / "tree.tar"
    make_archive(archive, TAR_FILES)
    return TAR_FILES / disks.model_seconds(
        lambda: run("tar", "-xf", archive, "-C", point), lambda: run("sync", point)
    )


def fill(disks: Disks, shape: Shape, code: str, mounter: Mounter, results: Results) -> str:
    """Makes a volume and writes to it. Returns the name of its results."""
    point, nodes = disks.pool.parent / "mnt", range(len(disks.all))
    who = f"{shape}, {code}" + ("" if mounter == OURS else f", {mounter.name}")
    chill(disks, *nodes)
    mounter.take(disks.pool)
    flags = f"--nodes={len(nodes)}", f"--parity={shape.parity}", f"--code={code}"
    run(*mounter.command("init", disks.pool, *flags))
    # What only a volume's first mount writes would be a twentieth of so short a stream.
    with mounted(disks.pool, point, mounter=mounter):
        time.sleep(3)
    # With a true clock, the daemon would commit `slowdown` times as often for each byte.
    slowed = replace(mounter, environment=disks.slow_clock())
    with mounted(disks.pool, point, mounter=slowed) as daemon:
        results.add(WRITE, who, write(disks, shape, point))
        results.add(SYNCED, who, synced_ms(disks, point))
        results.add(UNTAR, who, untar(disks, point))
        results.add(MEMORY, f"{who}, writing", peak_memory_mib(daemon))
    return who


def epsfs(disks: Disks, shape: Shape, code: str, mounter: Mounter, results: Results) -> None:
    point, who = disks.pool.parent / "mnt", fill(disks, shape, code, mounter, results)
    if code == "emscr":
        for work, readers in ((READ, 1), (FOUR_READERS, 4)):
            chill(disks)
            with mounted(disks.pool, point, mounter=mounter) as daemon:
                results.add(work, who, read(disks, shape, point, readers))
                results.add(MEMORY, f"{who}, reading", peak_memory_mib(daemon))
        chill(disks)
        report = json.loads(run(*mounter.command("scrub", disks.pool, "--json")))
        results.add(SCRUB, who, shape.least_seconds * disks.slowdown / report["seconds"])
    chill(disks, 1, 4)
    report = json.loads(run(*mounter.command("repair", disks.pool, "--json")))
    results.add(REBUILD, who, shape.least_seconds * disks.slowdown / report["seconds"])


def btrfs(disks: Disks, shape: Shape, results: Results) -> None:
    """It takes the devices for good."""
    point, who = disks.pool.parent / "mnt", f"{shape}, btrfs raid6"
    devices = [disk.device for disk in disks.all]
    disks.each(Disk.unmount)
    run("mkfs.btrfs", "-qKf", "-d", "raid6", "-m", "raid1c3", *devices)
    for is_reading in (False, True):
        run("mount", "-o", ",".join(f"device={device}" for device in devices), devices[0], point)
        try:
            if is_reading:
                results.add(READ, who, read(disks, shape, point, 1))
            else:
                results.add(WRITE, who, write(disks, shape, point))
                results.add(SYNCED, who, synced_ms(disks, point))
        finally:
            run("umount", point)


def warm_up(image: Path, shape: Shape) -> None:
    """A virtual machine can take longer to find fresh memory than the model takes to write it."""
    run("fallocate", "-l", f"{shape.mib // shape.data + 250}M", image)


@contextmanager
def model(work: Path, shape: Shape) -> Iterator[Disks]:
    with memory(work / "disks") as top:
        (top / "images").mkdir()
        for index in range(shape.data + shape.parity):
            make_image(top / f"images/node-{index:02}")
            warm_up(top / f"images/node-{index:02}", shape)
        with spinning(top, shape.slowdown) as disks:
            yield disks


def shapes(quick: bool) -> list[Shape]:
    return [replace(shape, mib=shape.mib // 4) if quick else shape for shape in SHAPES]


def measure(work: Path, quick: bool, peers: list[Mounter], results: Results) -> None:
    for shape in shapes(quick):
        with model(work, shape) as disks:
            for code in ("emscr", "rs", "coupled"):
                epsfs(disks, shape, code, OURS, results)
            for peer in peers:
                epsfs(disks, shape, "emscr", peer, results)
            if shape.parity == 2:
                btrfs(disks, shape, results)


def compare_writing(work: Path, quick: bool, mounters: list[Mounter], results: Results) -> None:
    for shape in shapes(quick):
        with model(work, shape) as disks:
            for mounter in mounters:
                fill(disks, shape, "emscr", mounter, results)
