"""Model hard disks: real, journalled ext4 on loop devices that have the timing of spindles.c."""

import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .common import run, seconds

BYTES_PER_S = 200e6
#: Large enough for packs of full size.
IMAGE_SIZE = "16G"


@dataclass(frozen=True)
class Disk:
    device: str
    point: Path
    slowdown: int

    def mount(self) -> None:
        """ext4 commits its journal every five seconds, which are stretched as the disk's are."""
        run("mount", "-o", f"noatime,commit={5 * self.slowdown}", self.device, self.point)

    def unmount(self) -> None:
        run("umount", self.point)

    def requests(self) -> int:
        fields = Path(f"/sys/block/{Path(self.device).name}/stat").read_text().split()
        return int(fields[0]) + int(fields[4])


@dataclass(frozen=True)
class Disks:
    pool: Path
    all: list[Disk]
    #: By how much the disks' time is stretched, so that a small machine keeps up with many.
    slowdown: int

    def each(self, action: Callable[[Disk], object]) -> None:
        with ThreadPoolExecutor(len(self.all)) as threads:
            list(threads.map(action, self.all))

    def chill(self, *emptied: int) -> None:
        """Leaves nothing of them cached."""

        def one(disk: Disk) -> None:
            if self.all.index(disk) in emptied:
                run("find", disk.point, "-mindepth", "1", "-delete")
            disk.unmount()
            disk.mount()

        self.each(one)

    def slow_clock(self) -> tuple[str, ...]:
        """The environment in which a program's clock keeps the disks' time."""
        source, library = Path(__file__).with_name("slow_clock.c"), self.pool.parent / "slow_clock"
        run("gcc", "-O2", "-shared", "-fPIC", source, "-o", library)
        return f"LD_PRELOAD={library}", f"SLOWDOWN={self.slowdown}"

    def model_seconds(self, *steps: Callable[[], object]) -> float:
        return seconds(*steps) / self.slowdown


def make_image(path: Path, inodes: int = 20_000) -> None:
    """It takes room only where it is written."""
    run("truncate", "-s", IMAGE_SIZE, path)
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    run("mkfs.ext4", "-q", "-N", str(inodes), "-J", "size=64", "-E", eager, path)


@contextmanager
def memory(point: Path) -> Iterator[Path]:
    """A tmpfs for the images, so that the real disk's time is not added to the model's."""
    point.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1T", "none", point)
    try:
        yield point
    finally:
        run("umount", "-l", point)
        point.rmdir()


def set_scheduler(device: str, scheduler: str) -> None:
    Path(f"/sys/block/{Path(device).name}/queue/scheduler").write_text(scheduler)


@contextmanager
def unmodelled(top: Path) -> Iterator[None]:
    """Mounts the images where `spinning` does, at the speed of memory."""
    with ExitStack() as undo:
        for image in sorted((top / "images").iterdir()):
            point = top / "pool" / image.name
            point.mkdir(parents=True, exist_ok=True)
            run("mount", "-o", "loop,noatime", image, point)
            undo.callback(run, "umount", point)
        yield


@contextmanager
def spinning(top: Path, slowdown: int, bus_bytes_per_s: float = 0) -> Iterator[Disks]:
    """Mounts each image in `top`/images on the directory of its name in `top`/pool."""
    source, program, slow = Path(__file__).with_suffix(".c"), top / "spindles", top / "slow"
    run(
        "gcc",
        "-O2",
        source,
        "-o",
        program,
        *run("pkg-config", "--cflags", "--libs", "fuse3").split(),
    )
    slow.mkdir(exist_ok=True)
    with ExitStack() as undo:
        timing = str(slowdown), str(bus_bytes_per_s)
        subprocess.run([program, top / "images", slow, *timing], check=True)
        undo.callback(run, "umount", "-l", slow)
        disks = Disks(top / "pool", [], slowdown)
        for image in sorted((top / "images").iterdir()):
            disk = Disk(
                run("losetup", "-f", "--show", slow / image.name).strip(),
                top / "pool" / image.name,
                slowdown,
            )
            undo.callback(run, "losetup", "-d", disk.device)
            undo.callback(set_scheduler, disk.device, "none")
            # As for a real hard disk, the kernel sorts and merges requests.
            set_scheduler(disk.device, "mq-deadline")
            disk.point.mkdir(parents=True, exist_ok=True)
            disks.all.append(disk)
        undo.callback(
            disks.each, lambda disk: disk.point.is_mount() and run("umount", "-l", disk.point)
        )
        disks.each(Disk.mount)
        yield disks
