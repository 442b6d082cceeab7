"""Runs epsfs and its peers back to back, and reports medians, spread and ratios."""

import argparse
import signal
import tempfile
from pathlib import Path

from . import (
    codes,
    hard_disks,
    importing,
    large,
    link,
    many,
    petabyte,
    rebuilding,
    report,
    scale,
    snapshots,
    traffic,
    user,
    workloads,
)
from .common import OLDER, OURS, Mounter, Results
from .gluster import Gluster
from .systems import Epsfs, Mergerfs, System

SYSTEMS = {kind.name.lower(): kind for kind in (System, Mergerfs, Epsfs, Gluster)}
POOLS = {"wide": rebuilding.WIDE, "narrow": rebuilding.NARROW, "bus": rebuilding.BUS}
PARTS = [
    "codes",
    *SYSTEMS,
    "rebuild",
    "encryption",
    "small",
    "memory",
    "files",
    "many",
    "many-mounted",
    "many-disks",
    "snapshots",
    "disks",
    "disk-writes",
    *POOLS,
    "bytes",
    "requests",
    "import",
    "large",
    "petabyte",
    "link",
    "user",
    "user-disks",
]


def measure(
    work: Path, parts: list[str], quick: bool, rounds: int, peers: list[Mounter], files: int
) -> Results:
    results = Results()
    size = workloads.Size(256, 1, 1000, 100, 10_000) if quick else workloads.Size()
    for index in range(rounds):
        print(f"Round {index + 1} of {rounds}")
        if "codes" in parts:
            codes.measure(results)
        for name in (name for name in SYSTEMS if name in parts):
            with SYSTEMS[name](work) as system:
                workloads.measure(system, size, results)
        for peer in peers if "epsfs" in parts else []:
            with Epsfs(work, mounter=peer) as system:
                workloads.measure(system, size, results)
        if "rebuild" in parts:
            workloads.rebuild_with_each_code(work, size, results)
        if "encryption" in parts:
            workloads.with_and_without_encryption(work, size, index, results)
        if "memory" in parts:
            scale.with_little_memory(work, size, index, results)
        if "small" in parts:
            with Epsfs(work) as volume:
                workloads.rebuild_small_files(volume, size, results)
    if "memory" in parts:
        for times in (1, 4, 10):
            scale.streaming(work, times * size.file_mib, results)
        scale.mixed(work, size.file_mib, results)
    if "files" in parts:
        for count in (size.small_files, 10 * size.small_files):
            for per_directory in (1000, count):
                scale.files(work, count, per_directory, results)
    if "many" in parts:
        many.through_volume(work, files, results)
    if "many-mounted" in parts:
        many.through_mount(work, files // 100, results)
    if "many-disks" in parts:
        many.on_model_disks(work, files // 100, results)
    if "snapshots" in parts:
        snapshots.measure(work, quick, results)
    if "disks" in parts:
        hard_disks.measure(work, quick, peers, results)
    elif "disk-writes" in parts:
        hard_disks.compare_writing(work, quick, [OURS, *peers], results)
    for name in (name for name in POOLS if name in parts):
        rebuilding.measure(work, POOLS[name], quick, results)
    if "bytes" in parts:
        traffic.count_bytes(work, size.file_mib, results)
    if "requests" in parts:
        traffic.count_requests(work, size.file_mib, results)
    if "import" in parts:
        importing.measure(work, quick, results)
    if "large" in parts:
        large.measure(work, quick, results)
    if "petabyte" in parts:
        petabyte.measure(work, 100 if quick else 1000, results)
    if "link" in parts:
        link.measure(work, results)
    if "user" in parts:
        with user.mounters(work) as mounters:
            for mounter in mounters * rounds:
                with Epsfs(work, mounter=mounter) as system:
                    workloads.measure(system, size, results)
    if "user-disks" in parts:
        with user.mounters(work) as mounters:
            hard_disks.compare_writing(work, quick, [OURS, *mounters], results)
    return results


def main() -> None:
    parser = argparse.ArgumentParser("tools/bench", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and one round")
    parser.add_argument("--rounds", type=int, help="how often to run each system (3)")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument(
        "--dir",
        type=Path,
        help="a directory with a short path on the disk to test, with 25 GiB free",
    )
    parser.add_argument(
        "--chart", type=Path, default="target/performance.svg", help="where to draw (%(default)s)"
    )
    parser.add_argument(
        "--older", type=Path, help="another epsfs program, to run in the parts epsfs and disks too"
    )
    parser.add_argument(
        "--files",
        type=int,
        help="the millions of files in the part many, which takes 0.2 GiB for each (100); "
        "many-mounted and many-disks make a hundredth as many",
    )
    arguments = parser.parse_args()
    files = (arguments.files or (2 if arguments.quick else 100)) * 1_000_000
    peers = [Mounter(OLDER, arguments.older.resolve())] if arguments.older else []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="epsfs-bench-", dir=arguments.dir) as work:
        rounds = arguments.rounds or (1 if arguments.quick else 3)
        results = measure(
            Path(work).resolve(), arguments.only, arguments.quick, rounds, peers, files
        )
    print("", *report.tables(results), sep="\n")
    arguments.chart.write_text(report.chart(results))


main()
