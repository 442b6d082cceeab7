"""Takes a default volume through its whole life in a small cgroup, and prints each step's peak."""

import argparse
import hashlib
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmark.cgroup import Cgroup, limited
from benchmark.common import MIB, OURS, Mounter, mounted, run
from s3.servers import BUCKET, Server, serving

KINDS = ["plain", "encrypted", "buckets"]
ORIGINS = ["small", "plenty"]


def write(file: Path, mib: int) -> str:
    """Returns the digest. No two mebibytes are alike."""
    digest, block = hashlib.sha1(), random.Random(1).randbytes(MIB)
    with file.open("wb", buffering=0) as out:
        for index in range(mib):
            part = index.to_bytes(8) + block[8:]
            digest.update(part)
            out.write(part)
        os.fsync(out.fileno())
    return digest.hexdigest()


def check(file: Path, expected: str) -> None:
    with file.open("rb") as source:
        os.posix_fadvise(source.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if hashlib.file_digest(source, "sha1").hexdigest() != expected:
            sys.exit(f"{file} has other bytes than were written")


@dataclass
class Story:
    group: Cgroup
    volume: Path | str
    #: If the nodes are in its bucket.
    server: Server | None
    point: Path
    key: Path | None

    @property
    def confined(self) -> Mounter:
        return Mounter(cgroup=self.group.path)

    def epsfs(self, *words: str | Path) -> None:
        run(*self.confined.command(*words, *([f"--key-file={self.key}"] if self.key else [])))

    def mount(self, mounter: Mounter) -> AbstractContextManager[int]:
        options = "scrub=off,repair=off" + (f",key_file={self.key}" if self.key else "")
        # A bucket would get hundreds of requests for each shard.
        options += ",repair_gap=1M" if self.server else ""
        return mounted(self.volume, self.point, options, mounter)

    def lose(self, *nodes: int) -> None:
        for node in nodes:
            if self.server:
                self.server.rclone("delete", f":s3:{BUCKET}/story/node-{node:02}")
            else:
                shutil.rmtree(f"{self.volume}/node-{node:02}")

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        samples, done, began = [0.0], threading.Event(), time.monotonic()

        def watch() -> None:
            while not done.wait(0.01):
                samples.append(self.group.anonymous_mib())

        threading.Thread(target=watch).start()
        try:
            yield
        finally:
            done.set()
            if self.group.kills():
                sys.exit(f"{name}: a process was killed for lack of memory")
        print(f"  {name}: {max(samples):.0f} MiB, {time.monotonic() - began:.0f} s", flush=True)

    def tell(self, mib: int, origin: str) -> None:
        file, other = self.point / "file", self.point / "other"
        self.epsfs("init", self.volume, *(["--encrypt"] if self.key else []))
        with self.step("write"), self.mount(self.confined if origin == "small" else OURS):
            digest = write(file, mib)
        self.lose(3, 7)
        with self.mount(self.confined):
            with self.step("read with two nodes gone"):
                check(file, digest)
            with self.step("repair, beside a reader and a writer"), ThreadPoolExecutor() as pool:
                reader = pool.submit(check, file, digest)
                writer = pool.submit(write, other, mib // 8)
                self.epsfs("repair", self.point)
                reader.result()
                check(other, writer.result())
            with self.step("scrub"):
                self.epsfs("scrub", self.point)
        self.lose(0, 12)
        with self.step("repair, unmounted"):
            self.epsfs("repair", self.volume, *(["--gap=1M"] if self.server else []))
        with self.mount(self.confined):
            with self.step("convert"):
                self.epsfs("convert", self.point, "--code=rs", "--parity=4")
            with self.step("read"):
                check(file, digest)
        with self.step("fsck"):
            self.epsfs("fsck", self.volume)


def main() -> None:
    parser = argparse.ArgumentParser("tools/memory-story", description=__doc__)
    parser.add_argument("--limit", type=int, default=128, help="the cgroup's MiB (%(default)s)")
    parser.add_argument("--mib", type=int, default=2048, help="how much to write (%(default)s)")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS, help="which volumes")
    parser.add_argument(
        "--written-with",
        nargs="+",
        choices=ORIGINS,
        default=ORIGINS,
        help="the memory that the first writer has: that of the cgroup, or the machine's",
    )
    parser.add_argument("--dir", type=Path, help="a directory on a disk, with 40 GiB free")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for kind, origin in [
        (it, origin) for it in arguments.only for origin in arguments.written_with
    ]:
        print(f"{kind}, written with {origin} memory", flush=True)
        with ExitStack() as undo:
            work = Path(undo.enter_context(tempfile.TemporaryDirectory(dir=arguments.dir)))
            key = None if kind == "plain" else work / "key"
            if key:
                key.write_text("story")
            is_remote = kind == "buckets"
            server = undo.enter_context(serving("garage", work / "server")) if is_remote else None
            volume = f"s3://{BUCKET}/story" if is_remote else work / "pool"
            group = undo.enter_context(limited(arguments.limit))
            Story(group, volume, server, work / "mnt", key).tell(arguments.mib, origin)


main()
