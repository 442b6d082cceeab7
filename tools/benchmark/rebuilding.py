"""Rebuilds one dead model disk with each code, and sets `epsfs plan`'s forecast beside the time."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .common import EPSFS, MIB, Results, mounted, run, write_file
from .hard_disks import settle
from .spindles import BYTES_PER_S, IMAGE_SIZE, Disks, make_image, memory, spinning, unmodelled
from .workloads import CODES

WIDTH, PARITY, DEAD = 8, 2, 1
#: So much is written at a time, and takes memory.
BATCH_MIB = 4800
REBUILD = "Model disks: time to rebuild one, of the time to stream its bytes"
FORECAST = "Model disks: plan's forecast, of the measured time"


@dataclass(frozen=True)
class Pool:
    """Disks with stripes of 6 + 2. If there are no more than that, a new disk replaces the dead."""

    name: str
    disks: int
    slowdown: int
    mib: int
    bus_bytes_per_s: float = 0

    def who(self, code: str) -> str:
        return f"{self.name}, {code}"

    @property
    def has_spare_disks(self) -> bool:
        return self.disks > WIDTH


WIDE = Pool("24 disks", 24, 8, 28_800)
BUS = Pool("8 disks on a bus", 8, 2, 2400, 400e6)
NARROW = Pool("8 disks", 8, 3, 2400)


@contextmanager
def filled(work: Path, pool: Pool, code: str, mib: int) -> Iterator[Disks]:
    """The files are written at the speed of memory, and the disks get their timing afterwards.

    They hold zeros, which epsfs treats as any other bytes, and which take no memory once they are
    holes in the images. The dead disk can so hold enough packs to keep many others busy.
    """
    with memory(work / "disks") as top:
        (top / "images").mkdir()
        for index in range(pool.disks):
            make_image(top / f"images/node-{index:02}")
        with unmodelled(top):
            flags = [f"--node={point}" for point in sorted((top / "pool").iterdir())]
            flags += [f"--width={WIDTH}"] if pool.has_spare_disks else []
            run(EPSFS, "init", f"--parity={PARITY}", f"--code={code}", *flags)
        for done in range(0, mib, BATCH_MIB):
            with unmodelled(top), mounted(top / "pool", top / "mnt"):
                write_file(top / f"mnt/{done}", min(BATCH_MIB, mib - done), bytes(MIB))
            for image in (top / "images").iterdir():
                run("fallocate", "--dig-holes", image)
        with spinning(top, pool.slowdown, pool.bus_bytes_per_s) as disks:
            yield disks


def rebuild(disks: Disks, pool: Pool) -> dict[str, Any]:
    """Returns the repair's report, once the volume is fully protected again."""
    if pool.has_spare_disks:
        disks.all[DEAD].unmount()
        settle()
        report = json.loads(run(EPSFS, "remove", disks.pool, str(DEAD), "--json"))["repair"]
    else:
        disks.chill(DEAD)
        settle()
        report = json.loads(run(EPSFS, "repair", disks.pool, "--json"))
    run(EPSFS, "status", disks.pool, "--check")
    return dict(report)


def foretold_seconds(pool: Pool, code: str, rebuilt_bytes: int) -> float:
    """`plan` tells the time for a full disk, which is scaled to what the dead one held."""
    flags = [f"--disks={pool.disks}x{IMAGE_SIZE}", f"--parity={PARITY}", f"--width={WIDTH}"]
    flags += [f"--code={code}", f"--speed={BYTES_PER_S:.0f}B/s"]
    flags += [f"--link={pool.bus_bytes_per_s:.0f}B/s"] if pool.bus_bytes_per_s else []
    (forecast,) = json.loads(run(EPSFS, "plan", *flags, "--json"))["rebuilds"]
    seconds = forecast["free_space_seconds" if pool.has_spare_disks else "new_disk_seconds"]
    return float(seconds * rebuilt_bytes / forecast["rebuilt_bytes"])


def measure(work: Path, pool: Pool, quick: bool, results: Results) -> None:
    for code in CODES:
        with filled(work, pool, code, pool.mib // 2 if quick else pool.mib) as disks:
            report = rebuild(disks, pool)
        took, size = report["seconds"] / pool.slowdown, report["rebuilt_bytes"]
        results.add(REBUILD, pool.who(code), took / (size / BYTES_PER_S))
        results.add(FORECAST, pool.who(code), foretold_seconds(pool, code, size) / took)
