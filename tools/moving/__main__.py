"""Moves full disks into a volume in place, and interrupts imports in all their phases."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmark.common import Mounter
from benchmark.spindles import memory

from . import in_place, interruptions
from .machine import Fault, Machine

PARTS = ["in-place", "interruptions"]


@contextmanager
def part(title: str, machine: Machine) -> Iterator[None]:
    """Times a part, and shows the end of the log if it fails."""
    print(title, flush=True)
    began = time.monotonic()
    try:
        yield
    except (Fault, OSError, RuntimeError, subprocess.TimeoutExpired) as fault:
        print(*machine.log.read_text(errors="replace").splitlines()[-60:], sep="\n")
        sys.exit(f"FAILED: {fault}")
    print(f"  passed in {time.monotonic() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("tools/import-story", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument(
        "--scale",
        type=float,
        default=1,
        help="a factor for the disks of the part in-place, which have 160 to 400 MiB",
    )
    parser.add_argument("--kills", type=int, default=200, help="how often to kill (%(default)s)")
    parser.add_argument("--cuts", type=int, default=20, help="how many power cuts (%(default)s)")
    parser.add_argument("--seed", type=int, default=1, help="of files and moments (%(default)s)")
    parser.add_argument("--dir", type=Path, help="a directory with 3 GiB free, times the scale")
    arguments = parser.parse_args()
    if arguments.scale <= 0 or min(arguments.kills, arguments.cuts) < 0:
        parser.error("--scale must be above 0, and --kills and --cuts may not be negative")
    program = Mounter(program=Path(os.environ["EPSFS"]).absolute())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="epsfs-import-", dir=arguments.dir) as directory:
        work = Path(directory).resolve()
        if "in-place" in arguments.only:
            machine = in_place.make_machine(work, program, arguments.scale)
            with part("Six disks become a volume in place", machine), machine.running():
                in_place.tell(machine, work / "reference", arguments.seed)
        if "interruptions" in arguments.only:
            # These images are small, and are synced thousands of times.
            with memory(work / "small") as top:
                machine = interruptions.make_machine(top, program)
                with part("Imports are interrupted", machine):
                    interruptions.tell(
                        machine, top / "reference", arguments.kills, arguments.cuts, arguments.seed
                    )


main()
