"""Running commands, timing them, and keeping the samples."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

MIB = 1 << 20
EPSFS = Path(os.environ.get("EPSFS", "target/release/epsfs")).absolute()


def run(*words: str | Path, feed: str = "") -> str:
    """Returns the command's output, or raises with its complaint."""
    done = subprocess.run(
        words, input=feed, capture_output=True, text=True, timeout=1800, check=False
    )
    if done.returncode != 0:
        raise RuntimeError(f"{words} failed: {done.stderr}{done.stdout[-2000:]}")
    return done.stdout


def seconds(*steps: Callable[[], object]) -> float:
    started = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - started


def wait_until(what: str, condition: Callable[[], bool], patience: float = 60) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)


def write_file(path: Path, mib: int, block: bytes = os.urandom(MIB)) -> None:
    with path.open("wb", buffering=0) as file:
        for _ in range(mib):
            file.write(block)
        os.fsync(file.fileno())


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def memory_bytes(pid: int, field: str) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024


def peak_memory_mib(pid: int) -> float:
    return memory_bytes(pid, "VmHWM") / MIB


@dataclass(frozen=True)
class Mounter:
    """Which program makes and mounts a volume, as whom, where, and with what further options."""

    name: str = "epsfs"
    program: Path = EPSFS
    uid: int = 0
    options: str = ""
    cgroup: Path | None = None
    #: Further variables, each as `NAME=VALUE`.
    environment: tuple[str, ...] = ()

    def command(self, *words: str | Path) -> list[str | Path]:
        become = ["setpriv", f"--reuid={self.uid}", f"--regid={self.uid}", "--clear-groups"]
        enter = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', str(self.cgroup)]
        return [
            *(enter if self.cgroup else []),
            *(become if self.uid else []),
            *(["env", *self.environment] if self.environment else []),
            self.program,
            *words,
        ]

    def take(self, *directories: Path) -> None:
        run("chown", "-R", f"{self.uid}:{self.uid}", *directories)

    def mount(self, volume: Path | str, point: Path, options: str) -> list[str | Path]:
        return self.command("mount", "-f", "-o", options + self.options, volume, point)


OURS = Mounter()
OLDER = "older epsfs"


@contextmanager
def mounted(
    volume: Path | str, point: Path, options: str = "scrub=off", mounter: Mounter = OURS
) -> Iterator[int]:
    """Serves a volume, and gives the daemon's process id."""
    point.mkdir(exist_ok=True)
    mounter.take(point)
    command = mounter.mount(volume, point, options)
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
        try:
            wait_until("the mount", point.is_mount)
            yield daemon.pid
        finally:
            daemon.terminate()


@dataclass
class Results:
    """Samples by kind of work, and then by who did it."""

    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, work: str, who: str, value: float) -> None:
        self.samples.setdefault(work, {}).setdefault(who, []).append(value)
        print(f"  {work}: {who}: {value:,.2f}", flush=True)

    def median(self, work: str, who: str) -> float | None:
        values = self.samples.get(work, {}).get(who)
        return statistics.median(values) if values else None


@contextmanager
def attached(option: str, source: Path, point: Path) -> Iterator[None]:
    point.mkdir()
    run("mount", "-o", option, source, point)
    try:
        yield
    finally:
        run("umount", point)
