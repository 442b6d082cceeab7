"""Six disks of mixed sizes, four of them nearly full, become a volume with parity 2."""

import shutil
import time
from pathlib import Path
from typing import Any

from benchmark.common import MIB, Mounter

from . import trees
from .machine import Fault, Machine

#: The two empty disks are the largest, as SnapRAID's parity disks are.
DISK_MIB = [160, 200, 260, 320, 320, 400]
FULL, SMALL_FILES = 0.85, 0.15


def listing(machine: Machine) -> list[tuple[Path, int]]:
    return [
        (top / path, status.st_ctime_ns)
        for top in (*machine.sources, machine.point)
        for path, status in trees.walk(top)
    ]


def foretell(machine: Machine) -> dict[str, Any]:
    """Returns what the dry run says of a move."""
    before = listing(machine)
    # A plain copy cannot fit, because the disks are nearly full.
    copy = machine.run_import("--dry-run", codes=[1])
    forecast = machine.run_import("--move", "--dry-run")
    if copy["fits"] or not copy["lacking_bytes"] or not forecast["fits"]:
        raise Fault(f"the dry runs say {copy} of a copy, and {forecast} of a move")
    if listing(machine) != before:
        raise Fault("a dry run has changed files")
    return forecast


def make_machine(top: Path, program: Mounter, scale: float) -> Machine:
    return Machine(top, program, [round(mib * scale) for mib in DISK_MIB])


def tell(machine: Machine, reference: Path, seed: int) -> None:
    trees.fill(machine, FULL, SMALL_FILES, reference, seed)
    for disk in machine.disks:
        usage = shutil.disk_usage(disk)
        size = usage.used + usage.free
        print(f"  {disk.name}: {size / MIB:.0f} MiB, {usage.used / size:.0%} full", flush=True)
    machine.init()
    machine.mount()
    forecast, began = foretell(machine), time.monotonic()
    report = machine.run_import("--move")
    took, free = time.monotonic() - began, shutil.disk_usage(machine.point).free
    for key in ("imported_files", "imported_bytes"):
        if forecast[key] != report[key]:
            raise Fault(f"the dry run said {forecast}, but the import said {report}")
    print(
        f"  moved {report['imported_files']:,} files of {report['imported_bytes'] / MIB:,.0f} MiB"
        f" in {took:.0f} s, as the dry run foretold; {free / MIB:,.0f}"
        f" MiB are free, and it said {forecast['free_bytes_after'] / MIB:,.0f}",
        flush=True,
    )
    trees.check_emptied(machine)
    machine.unmount()
    machine.fsck()
    with machine.inspected():
        trees.compare(reference, machine.point)
    print("  rsync finds no difference", flush=True)
    # The largest disks hold a shard of nearly everything.
    for node in (machine.nodes[3], machine.nodes[5]):
        shutil.rmtree(node)
    with machine.inspected():
        trees.compare(reference, machine.point)
    print("  rsync finds no difference with two nodes gone", flush=True)
