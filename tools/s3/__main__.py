"""Runs the whole story on 16 encrypted nodes in each S3 server in turn, and counts what crosses."""

import argparse
import filecmp
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmark.common import MIB, Mounter, mounted, run, seconds, wait_until
from benchmark.link import BYTES_PER_S, FILE_MIB

from .servers import BUCKET, SERVERS, Server, serving

EPSFS = Path(os.environ["EPSFS"]).absolute()
PLANTED = "a-planted-secret"
METHODS = ("PUT", "GET", "HEAD", "LIST", "DELETE")
MOST_OF_RS = {"emscr": 0.92, "coupled": 0.60}
LEAST_OF_LINK = 0.8
# A new volume uploads its ballast, and makes short packs, until it holds this much.
NEW_VOLUME_MIB = 1024
# The mover would merge those short packs, and its traffic would count as the measured work's.
UNDISTURBED = "maintenance=paused"


@dataclass
class Story:
    top: Path
    server: Server
    name: str

    @property
    def volume(self) -> str:
        return f"s3://{BUCKET}/{self.name}"

    def keyed(self, *words: str) -> str:
        return run(EPSFS, *words, self.volume, "--key-file", self.top / "key")

    def mounted(self, options: str = UNDISTURBED) -> AbstractContextManager[int]:
        options += f",key_file={self.top / 'key'}"
        return mounted(self.volume, self.top / "mnt", options, Mounter(program=EPSFS))

    def status(self) -> dict[str, Any]:
        return dict(json.loads(run(EPSFS, "status", self.top / "mnt", "--json")))

    def empty(self, *nodes: int) -> None:
        def one(node: int) -> None:
            self.server.rclone("delete", f":s3:{BUCKET}/{self.name}/node-{node:02}")

        with ThreadPoolExecutor(len(nodes)) as threads:
            list(threads.map(one, nodes))

    def count(self, work: str, source: Path) -> Counter[str]:
        """Prints what has crossed since the last call, for each GiB of this file."""
        counts, gib = self.server.ask_proxy(), source.stat().st_size / 2**30
        requests = [f"{counts[method] / gib:,.0f}" for method in METHODS]
        traffic = [f"{counts[f'bytes {way}'] / gib / MIB:,.0f}" for way in ("up", "down")]
        print("|", " | ".join([f"{work}, `{self.name}`", *requests, *traffic]), "|", flush=True)
        return counts

    def copy_in(self, source: Path, name: str = PLANTED) -> None:
        run("dd", f"if={source}", f"of={self.top / 'mnt' / name}", "bs=1M", "conv=fsync")

    def compare(self, source: Path) -> None:
        filecmp.clear_cache()
        if not filecmp.cmp(source, self.top / "mnt" / PLANTED, shallow=False):
            sys.exit("what was read is not what was written")

    def tell(self, source: Path) -> int:
        """Returns the bytes that the repair has downloaded."""
        self.keyed("init", "--encrypt", f"--code={self.name}")
        with self.mounted():
            self.server.ask_proxy()
            self.copy_in(source)
            self.count("Write", source)
        with self.mounted():
            self.server.ask_proxy()
            self.compare(source)
            self.count("Read", source)
            self.empty(3, 7)
            wait_until("the repair", lambda: self.status()["last_repair"] is not None, 600)
            if (status := self.status())["last_repair"]["nodes"] != [3, 7]:
                sys.exit(f"the two were not rebuilt together: {status}")
            downloaded = self.count("Rebuild two", source)["bytes down"]
        self.empty(3, 7)
        self.server.ask_proxy()
        run(EPSFS, "repair", self.volume, "--gap=64K")
        self.count("The same without the key, `--gap 64K`", source)
        self.keyed("fsck")
        self.empty(0, 1, 2, 4, 5)
        with self.mounted("ro"):
            self.compare(source)
        return downloaded

    def download(self, source: Path) -> None:
        """Another client's copy of the objects must show no secret, and must give the file back."""
        self.server.rclone("copy", f":s3:{BUCKET}/{self.name}", self.top / "copy")
        files = [path for path in (self.top / "copy").rglob("*") if path.is_file()]
        if len(files) < 16 or any(PLANTED.encode() in path.read_bytes() for path in files):
            sys.exit("the bucket shows what was planted, or too little")
        run(EPSFS, "extract", self.top / "copy", self.top / "out", "--key-file", self.top / "key")
        if not filecmp.cmp(source, self.top / "out" / PLANTED, shallow=False):
            sys.exit("what was extracted is not what was written")

    def over_link(self, source: Path) -> list[float]:
        """Writing and reading, as shares of the link's speed, once the volume has its ballast."""
        self.keyed("init", "--encrypt")
        first = make_file(self.top / "first", NEW_VOLUME_MIB)
        least_seconds = source.stat().st_size / BYTES_PER_S
        with self.mounted():
            self.server.ask_proxy()
            self.copy_in(first, "first")
            self.count("Write the first GiB", first)
            self.server.ask_proxy(bytes_per_s=BYTES_PER_S, rtt_s=0.02)
            write = least_seconds * 16 / 11 / seconds(lambda: self.copy_in(source))
            self.count("Write more", source)
        with self.mounted():
            read = least_seconds / seconds(lambda: self.compare(source))
            time.sleep(5)
            self.server.ask_proxy()
            time.sleep(60)
            print(f"In an idle minute: {dict(self.server.ask_proxy())}")
        return [write, read]


def make_file(path: Path, mib: int) -> Path:
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(PLANTED.encode() + os.urandom(MIB - len(PLANTED)))
    return path


def passes_on(name: str, mib: int) -> bool:
    """A wrong result ends the program. False means too many bytes, or too little speed."""
    with (
        tempfile.TemporaryDirectory(prefix="epsfs-s3-") as work,
        serving(name, Path(work) / "server") as server,
    ):
        top = Path(work)
        (top / "key").write_text("the story's passphrase\n")
        source = make_file(top / "source", mib)
        print(f"\n| For each GiB, on {name} |", " | ".join(METHODS), "| MiB up | MiB down |")
        downloads = {code: Story(top, server, code).tell(source) for code in ("rs", *MOST_OF_RS)}
        Story(top, server, "emscr").download(source)
        shares = {code: downloads[code] / downloads["rs"] for code in MOST_OF_RS}
        print(
            "Downloaded for the repair, of rs:", {code: round(it, 3) for code, it in shares.items()}
        )
        speeds = Story(top, server, "link").over_link(make_file(source, FILE_MIB))
        print("Writing and reading, of the link's speed:", [round(it, 2) for it in speeds])
    is_frugal = all(shares[code] <= most for code, most in MOST_OF_RS.items())
    return is_frugal and min(speeds) >= LEAST_OF_LINK


def main() -> None:
    parser = argparse.ArgumentParser("tools/s3-story", description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the file's size (%(default)s)")
    parser.add_argument("--server", choices=SERVERS, action="append", help="only this one")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    names = arguments.server or list(SERVERS)
    # rclone is also the second client, on every server.
    for name in dict.fromkeys([*names, "rclone"]):
        if status := subprocess.call(["tools/install-server", name]):
            sys.exit(status)
    if failed := [name for name in names if not passes_on(name, arguments.mib)]:
        sys.exit(f"the story went through, but with too many bytes or too slowly on {failed}")


main()
