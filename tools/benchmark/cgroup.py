"""A cgroup with a limit on memory and no swap, in either version of cgroups."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .common import MIB, wait_until


@dataclass(frozen=True)
class Cgroup:
    path: Path
    is_version_1: bool

    def counter(self, file: str, name: str) -> int:
        words = (self.path / file).read_text().split()
        return int(words[words.index(name) + 1])

    def kills(self) -> int:
        file = "memory.oom_control" if self.is_version_1 else "memory.events"
        return self.counter(file, "oom_kill")

    def anonymous_mib(self) -> float:
        """What its processes have that the kernel cannot take back."""
        return self.counter("memory.stat", "rss" if self.is_version_1 else "anon") / MIB


@contextmanager
def limited(mib: int) -> Iterator[Cgroup]:
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    own = next((path for _, names, path in lines if "memory" in names.split(",")), None)
    parent = f"/sys/fs/cgroup/memory{own}" if own else "/sys/fs/cgroup"
    path = Path(tempfile.mkdtemp(prefix="epsfs-", dir=parent))
    try:
        (path / ("memory.limit_in_bytes" if own else "memory.max")).write_text(str(mib * MIB))
        # A kernel without swap has no such file.
        with suppress(OSError):
            (path / ("memory.swappiness" if own else "memory.swap.max")).write_text("0")
        yield Cgroup(path, own is not None)
    finally:
        wait_until("the cgroup to empty", lambda: not (path / "cgroup.procs").read_text())
        path.rmdir()
