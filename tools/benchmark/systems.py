"""The file systems under test. Each keeps its data under `store` and serves it at `mount`."""

import os
import shutil
import subprocess
from pathlib import Path
from types import TracebackType
from typing import Self

from .common import OURS, Mounter, drop_caches, peak_memory_mib, run, seconds, wait_until


class System:
    """The host's own file system, and the shape of the others."""

    name = "ext4"
    #: The share of the small-file work that it is given. Results are rates, so they compare.
    share = 1.0

    def __init__(self, work: Path) -> None:
        self.home = work / self.name
        self.store = self.home / "store"
        self.mount = self.home / "mnt"
        self.processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        self.store.mkdir(parents=True)
        self.mount.mkdir()
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.stop()
        shutil.rmtree(self.home)
        os.sync()

    def start(self) -> None:
        """Makes `mount` serve."""

    def spawn(self, *words: str | Path) -> None:
        self.processes.append(
            subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )

    def serve(self, *words: str | Path) -> None:
        self.spawn(*words)
        wait_until(f"{self.name} to mount", self.mount.is_mount)

    def stop(self) -> None:
        if self.mount.is_mount():
            run("umount", "-l", self.mount)
        for process in reversed(self.processes):
            process.terminate()
        while self.processes:
            self.processes.pop().wait()

    def make_durable(self) -> None:
        """Everyone pays alike: an fsync on the mount, then a sync of the disk beneath it."""
        run("sync", self.mount)
        run("sync", "-f", self.store)


class Mergerfs(System):
    name = "mergerfs"

    def start(self) -> None:
        self.serve("mergerfs", "-f", "-o", "minfreespace=1M", self.store, self.mount)


class Epsfs(System):
    name = "epsfs"

    def __init__(
        self,
        work: Path,
        code: str | None = None,
        is_encrypted: bool = False,
        mounter: Mounter = OURS,
    ) -> None:
        self.name, self.mounter = mounter.name, mounter
        super().__init__(work)
        self.key = self.home / "key" if is_encrypted else None
        self.code = code or os.environ.get("CODE", "emscr")

    def start(self) -> None:
        flags, options = [f"--code={self.code}"], "repair=off"
        if self.key:
            self.key.write_text("benchmark")
            flags += ["--encrypt", f"--key-file={self.key}"]
            options += f",key_file={self.key}"
        if not any(self.store.iterdir()):
            self.mounter.take(self.store, self.mount)
            run(*self.mounter.command("init", self.store, *flags))
        self.serve(*self.mounter.mount(self.store, self.mount, options))

    def stop(self) -> None:
        if self.mount.is_mount():
            unmount = self.mounter.command("unmount", self.mount)
            subprocess.run(unmount, capture_output=True, check=False)
        super().stop()

    def lose(self, *nodes: int) -> None:
        """Comes back with these nodes gone and nothing cached."""
        self.stop()
        for node in nodes:
            shutil.rmtree(self.store / f"node-{node:02}")
        self.start()
        drop_caches()

    def rebuild_seconds(self) -> float:
        return seconds(lambda: run(*self.mounter.command("repair", self.mount)), self.make_durable)

    def peak_memory_mib(self) -> float:
        return peak_memory_mib(self.processes[-1].pid)
