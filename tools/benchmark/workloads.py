"""The work that every file system does, and what epsfs does with nodes gone."""

import io
import json
import mmap
import os
import random
import subprocess
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

from .common import MIB, Results, drop_caches, run, seconds
from .gluster import Gluster
from .systems import Epsfs, System

WRITE = "Sequential write with fsync, MiB/s"
READ = "Cold sequential read, MiB/s"
RANDOM_READ = "Cold 4 KiB random read, per s"
RANDOM_WRITE = "4 KiB random write, then fsync, per s"
UNTAR = "Untar, made durable, files per s"
APPEND = "4 KiB append with fsync, per s"
SQLITE = "SQLite transactions, per s"
REBUILD = "Rebuild two nodes, MiB of files per s"
REBUILD_TIME = "Rebuild two nodes with each code, s"

CODES = ("emscr", "coupled", "rs")
ONE_GONE, TWO_GONE = "epsfs, one node gone", "epsfs, two nodes gone"
PLAIN, ENCRYPTED = "epsfs, plain", "epsfs, encrypted"
REPAIRING, SMALL_FILES = "epsfs, while repairing", "epsfs, small files"


@dataclass(frozen=True)
class Size:
    file_mib: int = 1024
    random_seconds: int = 4
    tar_files: int = 5000
    transactions: int = 500
    small_files: int = 100_000


def fio(file: Path, mib: int, pattern: str, *options: str) -> float:
    """Requests per second. A write's time includes an fsync at its end."""
    common = [
        "--name=job",
        "--ioengine=psync",
        "--fallocate=none",
        "--end_fsync=1",
        "--output-format=json",
    ]
    name = str(file).replace(":", "\\:")
    output = run(
        "fio", *common, f"--filename={name}", f"--size={mib}M", f"--rw={pattern}", *options
    )
    return float(json.loads(output)["jobs"][0]["read" if "read" in pattern else "write"]["iops"])


def sequential_write(file: Path, size: Size) -> float:
    """A virtual machine's host takes idle memory back, and is slow to hand it out again. Touching
    the memory first keeps that cost off whichever system happens to follow a pause."""
    drop_caches()
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE
    mmap.mmap(-1, 3 * size.file_mib * MIB, flags).close()
    return fio(file, size.file_mib, "write", "--bs=1M")


def cold_read(file: Path, size: Size) -> float:
    drop_caches()
    return fio(file, size.file_mib, "read", "--bs=1M")


def random_io(file: Path, size: Size, pattern: str) -> float:
    drop_caches()
    return fio(file, size.file_mib, pattern, "--bs=4k", f"--runtime={size.random_seconds}")


def cold_random_read(system: System, file: Path, size: Size) -> float:
    """A daemon that has just streamed the file still holds some of it."""
    if isinstance(system, Epsfs):
        system.lose()
    return random_io(file, size, "randread")


def make_archive(archive: Path, files: int) -> None:
    rng = random.Random(1)
    with tarfile.open(archive, "w") as tar:
        for index in range(files):
            entry = tarfile.TarInfo(f"tree/{index // 50}/{index}.c")
            entry.size = int(rng.expovariate(1 / 8200))
            tar.addfile(entry, io.BytesIO(rng.randbytes(entry.size)))
    os.sync()


def untar(system: System, files: int) -> float:
    archive = system.home / "tree.tar"
    make_archive(archive, files)
    return files / seconds(
        lambda: run("tar", "-xf", archive, "-C", system.mount), system.make_durable
    )


def append(system: System, count: int) -> float:
    with (system.mount / "log").open("ab", buffering=0) as log:
        started = time.perf_counter()
        for _ in range(count):
            log.write(bytes(4096))
            os.fsync(log.fileno())
        return count / (time.perf_counter() - started)


def sqlite(system: System, count: int) -> float:
    script = "create table t(a, b);" + "insert into t values(1, randomblob(100));" * count
    return count / seconds(lambda: run("sqlite3", system.mount / "db", feed=script))


def read_during_repair(system: Epsfs, file: Path) -> float:
    """Reads from the start, as `cold_read` does, for as long as the repair runs."""
    quiet, command = subprocess.DEVNULL, system.mounter.command("repair", system.mount)
    with (
        file.open("rb", buffering=0) as source,
        subprocess.Popen(command, stdout=quiet, stderr=quiet) as repair,
    ):
        buffer, total, started = bytearray(MIB), 0, time.perf_counter()
        while repair.poll() is None and (count := source.readinto(buffer)):
            total += count
        return total / MIB / (time.perf_counter() - started)


def degraded(system: Epsfs, file: Path, size: Size, results: Results) -> None:
    one_gone, two_gone, repairing = (
        who.replace("epsfs", system.name) for who in (ONE_GONE, TWO_GONE, REPAIRING)
    )
    system.lose(3)
    results.add(RANDOM_READ, one_gone, random_io(file, size, "randread"))
    system.lose(7)
    results.add(RANDOM_READ, two_gone, random_io(file, size, "randread"))
    results.add(READ, two_gone, cold_read(file, size))
    system.lose()
    results.add(REBUILD, system.name, size.file_mib / system.rebuild_seconds())
    system.lose(3, 7)
    results.add(READ, repairing, read_during_repair(system, file))


def measure(system: System, size: Size, results: Results) -> None:
    file, name = system.mount / "large", system.name
    results.add(WRITE, name, sequential_write(file, size))
    results.add(READ, name, cold_read(file, size))
    results.add(RANDOM_READ, name, cold_random_read(system, file, size))
    if isinstance(system, Epsfs) and system.mounter.uid == 0:
        degraded(system, file, size, results)
    elif isinstance(system, Gluster):
        results.add(REBUILD, name, size.file_mib / system.rebuild_seconds(file))
    results.add(UNTAR, name, untar(system, int(size.tar_files * system.share)))
    results.add(APPEND, name, append(system, 2 * size.transactions))
    results.add(SQLITE, name, sqlite(system, int(size.transactions * system.share)))
    results.add(RANDOM_WRITE, name, random_io(file, size, "randwrite"))


def rebuild_small_files(system: Epsfs, size: Size, results: Results) -> None:
    """As many bytes as the large file has."""
    content = os.urandom(size.file_mib * MIB // size.small_files)
    for index in range(size.small_files):
        (system.mount / str(index)).write_bytes(content)
    system.lose(3, 7)
    results.add(REBUILD, SMALL_FILES, size.file_mib / system.rebuild_seconds())


def rebuild_with_each_code(work: Path, size: Size, results: Results) -> None:
    for code in CODES:
        with Epsfs(work, code) as system:
            fio(system.mount / "large", size.file_mib, "write", "--bs=1M")
            for lost in ((3, 7), (0, 12), (5, 6)):
                system.lose(*lost)
                results.add(REBUILD_TIME, code, system.rebuild_seconds())


def with_and_without_encryption(work: Path, size: Size, turn: int, results: Results) -> None:
    """They take turns at being first, since the second follows a large deletion."""
    for who in (ENCRYPTED, PLAIN) if turn % 2 else (PLAIN, ENCRYPTED):
        with Epsfs(work, is_encrypted=who == ENCRYPTED) as system:
            file = system.mount / "large"
            results.add(WRITE, who, sequential_write(file, size))
            results.add(READ, who, cold_read(file, size))
            results.add(RANDOM_READ, who, cold_random_read(system, file, size))
