"""Six ext4 disks on loop devices, and a volume that has a node on each beside the user's files."""

import fcntl
import json
import os
import struct
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmark.common import Mounter, run, wait_until

#: The directory of each disk's node.
NODE = "epsfs"
#: The first disks hold the user's files, and the other two start empty.
SOURCES = 4
#: `EXT4_IOC_SHUTDOWN`, and `EXT4_GOING_FLAGS_NOLOGFLUSH`.
SHUT_DOWN, WITHOUT_FLUSH = 0x8004587D, struct.pack("I", 2)


class Fault(Exception):
    """The program has broken a promise."""


def sync_directory(path: Path) -> None:
    """On ext4 this commits the journal, but leaves unwritten what files have not yet synced."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Machine:
    def __init__(self, top: Path, program: Mounter, disk_mib: Sequence[int]) -> None:
        self.program = program
        self.point, self.log = top / "mnt", top / "log"
        self.images = [top / f"image{index + 1}" for index in range(len(disk_mib))]
        self.disks = [top / f"disk{index + 1}" for index in range(len(disk_mib))]
        self.sources = self.disks[:SOURCES]
        self.nodes = [disk / NODE for disk in self.disks]
        self.daemon: subprocess.Popen[bytes] | None = None
        self.point.mkdir()
        self.log.touch()
        for image, disk, mib in zip(self.images, self.disks, disk_mib, strict=True):
            disk.mkdir()
            run("truncate", "-s", f"{mib}M", image)
            eager = "lazy_itable_init=0,lazy_journal_init=0"
            run("mkfs.ext4", "-q", "-m", "0", "-b", "4096", "-i", "8192", "-E", eager, image)

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            self.mount_disks()
            yield
        finally:
            self.kill_daemon()
            self.unmount_disks()

    def mount_disks(self) -> None:
        for image, disk in zip(self.images, self.disks, strict=True):
            run("mount", "-o", "loop,noatime", image, disk)

    def unmount_disks(self) -> None:
        """Returns once the kernel has forgotten all that it had not written."""
        if mounted := [disk for disk in self.disks if self._is_mounted(disk)]:
            run("umount", "-l", *mounted)
        images = {str(image) for image in self.images}
        wait_until(
            "the loop devices to go",
            lambda: images.isdisjoint(run("losetup", "-nO", "BACK-FILE").splitlines()),
        )

    def cut_disks(self) -> None:
        """From now on nothing reaches the disks, and what they had not synced is lost."""
        for disk in self.disks:
            descriptor = os.open(disk, os.O_RDONLY)
            try:
                fcntl.ioctl(descriptor, SHUT_DOWN, WITHOUT_FLUSH)
            finally:
                os.close(descriptor)

    def init(self) -> None:
        run(*self.program.command("init", "--parity=2", *(f"--node={it}" for it in self.nodes)))

    def mount(self, options: str = "scrub=off") -> None:
        node = next(node for node in self.nodes if node.exists())
        with self.log.open("ab") as log:
            command = self.program.mount(node, self.point, options)
            daemon = self.daemon = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until("the mount", lambda: daemon.poll() is not None or self._is_mounted(self.point))
        if daemon.poll() is not None:
            raise Fault("the volume does not mount")

    def unmount(self) -> None:
        assert self.daemon
        self.daemon.terminate()
        if code := self.daemon.wait(120):
            raise Fault(f"the daemon ended with {code}")
        self.daemon = None

    def kill_daemon(self) -> None:
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
            self.daemon = None
        if self._is_mounted(self.point):
            run("umount", "-l", self.point)

    @contextmanager
    def inspected(self, without: Sequence[int] = ()) -> Iterator[None]:
        """Shows the volume and changes nothing, so that recovering is left to the next import."""
        hidden = [(self.nodes[index], self.disks[index] / "hidden") for index in without]
        for node, aside in hidden:
            node.rename(aside)
        self.mount("ro,nosyncfs")
        yield
        self.unmount()
        for node, aside in hidden:
            aside.rename(node)
            sync_directory(node.parent)

    def import_command(self, *flags: str) -> list[str | Path]:
        target = self.point if self.daemon else self.nodes[0]
        return self.program.command("import", target, *self.sources, *flags)

    def run_import(
        self, *flags: str, codes: Sequence[int] = (0,), patience: float = 24 * 3600
    ) -> dict[str, Any]:
        """Returns the report, if the exit code is one of `codes`."""
        command = self.import_command("--json", *flags)
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=patience, check=False
        )
        if done.returncode not in codes or not done.stdout:
            raise Fault(
                f"import {' '.join(flags)} ended with {done.returncode}:\n"
                f"{done.stdout[-3000:]}{done.stderr[-3000:]}"
            )
        report: dict[str, Any] = json.loads(done.stdout)
        return report

    def fsck(self) -> None:
        run(*self.program.command("fsck", self.nodes[0]))

    @staticmethod
    def _is_mounted(point: Path) -> bool:
        """Asks the mount table, because a dead mount answers no `stat`."""
        return (
            bytes(point).replace(b" ", rb"\040") in Path("/proc/self/mounts").read_bytes().split()
        )
