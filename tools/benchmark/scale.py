"""How the daemon's memory and time grow with bytes and with files."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .cgroup import limited
from .common import MIB, OURS, Mounter, Results, drop_caches, seconds
from .systems import Epsfs
from .workloads import READ, WRITE, Size, cold_read, fio, sequential_write

MEMORY = "Peak memory, MiB"
CREATE = "Create a 100-byte file, µs"
STAT = "Cold stat, µs"
MOUNT = "Cold mount, s"
MOUNT_MEMORY = "Peak memory at mount, MiB"
FILE_MEMORY = "Memory for each file, bytes"

PLENTY, CONFINED = "epsfs, plenty of memory", "epsfs, 256 MiB"


def with_little_memory(work: Path, size: Size, turn: int, results: Results) -> None:
    """They take turns at being first, since the second follows a large deletion."""
    with limited(256) as group:
        mounters = [(PLENTY, OURS), (CONFINED, Mounter(cgroup=group.path))]
        for who, mounter in reversed(mounters) if turn % 2 else mounters:
            with Epsfs(work, mounter=mounter) as system:
                results.add(WRITE, who, sequential_write(system.mount / "large", size))
                results.add(READ, who, cold_read(system.mount / "large", size))


def streaming(work: Path, mib: int, results: Results) -> None:
    with Epsfs(work) as system:
        file, label = system.mount / "large", f"{mib / 1024:g} GiB"
        fio(file, mib, "write", "--bs=1M")
        drop_caches()
        fio(file, mib, "read", "--bs=1M")
        results.add(MEMORY, f"writing and reading {label}", system.peak_memory_mib())
        system.lose(3, 7)
        system.rebuild_seconds()
        results.add(MEMORY, f"repairing {label}", system.peak_memory_mib())


def write_beside_readers(system: Epsfs, sources: list[Path], mib: int) -> None:
    """Each source is read from the disk again and again, and any lost nodes are rebuilt."""
    copy = system.mount / "copy"

    def read(source: Path) -> None:
        while not writer.done():
            fio(source, source.stat().st_size // MIB, "read", "--bs=1M", "--invalidate=1")

    with ThreadPoolExecutor(1 + len(sources)) as pool:
        writer = pool.submit(fio, copy, mib, "write", "--bs=1M")
        others = [pool.submit(read, source) for source in sources]
        system.rebuild_seconds()
        writer.result()
        for other in others:
            other.result()
    copy.unlink()


def mixed(work: Path, mib: int, results: Results) -> None:
    with Epsfs(work) as system:
        sources = [system.mount / name for name in "ab"]
        for source in sources:
            fio(source, mib, "write", "--bs=1M")
        for lost, label in (((), ""), ((3, 7), ", while two nodes are rebuilt")):
            system.lose(*lost)
            write_beside_readers(system, sources, 3 * mib)
            results.add(MEMORY, f"two readers and a writer{label}", system.peak_memory_mib())


def file_path(top: Path, index: int, per_directory: int) -> str:
    return f"{top}/{index // per_directory}/file-{index:07}"


def make_files(top: Path, count: int, per_directory: int, data: bytes = bytes(100)) -> None:
    for index in range(count):
        if index % per_directory == 0:
            (top / str(index // per_directory)).mkdir()
        descriptor = os.open(file_path(top, index, per_directory), os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, data)
        os.close(descriptor)


def files(work: Path, count: int, per_directory: int, results: Results) -> None:
    label = f"{count:,} files in " + (
        "one directory" if per_directory >= count else f"directories of {per_directory:,}"
    )
    with Epsfs(work) as system:
        idle_mib = system.peak_memory_mib()
        making = seconds(
            lambda: make_files(system.mount, count, per_directory), system.make_durable
        )
        results.add(CREATE, label, making / count * 1e6)
        system.stop()
        drop_caches()
        results.add(MOUNT, label, seconds(system.start))
        results.add(MOUNT_MEMORY, label, system.peak_memory_mib())
        results.add(FILE_MEMORY, label, (system.peak_memory_mib() - idle_mib) * MIB / count)
        indexes = range(0, count, max(1, count // 20_000))
        sample = [file_path(system.mount, index, per_directory) for index in indexes]
        results.add(
            STAT, label, seconds(lambda: [os.stat(path) for path in sample]) / len(sample) * 1e6
        )
