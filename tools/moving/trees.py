"""Fills the sources as mergerfs would have, and compares the volume with a copy of them."""

import os
import random
import shutil
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmark.common import MIB, run

from .machine import NODE, Fault, Machine

REAL_TREES = [Path("/usr/include"), Path("/usr/share")]
#: What a disk holds beside the user's files.
NOT_THE_USERS = [NODE, "lost+found"]
ODD_NAMES = [
    " spaces around ",
    "-rf",
    "line\nbreak",
    "back\\slash 'and' \"quotes\" *?",
    "caf\u00e9",
    "cafe\u0301",
    "\u5199\u771f\U0001f4f7",
    os.fsdecode(b"latin-1 \xe9\xff"),
    "\x1b[31mred",
    "n" * 255,
]
SPARSE = "sparse"


def walk(top: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """Gives each path below `top`, relative to it, with each directory before its entries."""

    def below(directory: Path) -> Iterator[tuple[Path, os.stat_result]]:
        for name in sorted(os.listdir(top / directory)):
            path = directory / name
            if str(path) not in NOT_THE_USERS:
                status = (top / path).lstat()
                yield path, status
                if stat.S_ISDIR(status.st_mode):
                    yield from below(path)

    return below(Path())


def files(top: Path) -> list[Path]:
    """All but the directories."""
    return [path for path, status in walk(top) if not stat.S_ISDIR(status.st_mode)]


def lack(disk: Path, share: float) -> int:
    """The bytes that the disk lacks to be that full, as `df` counts."""
    usage = shutil.disk_usage(disk)
    return int(share * (usage.used + usage.free)) - usage.used


def add_oddities(top: Path, rng: random.Random) -> None:
    (top / "empty directory").mkdir(parents=True)
    for name in ODD_NAMES:
        (top / name).write_bytes(rng.randbytes(rng.randrange(9000)))
    for name in ("linked", "owned", "acl", "xattrs", "setuid", "secret", "old"):
        (top / name).write_bytes(rng.randbytes(rng.randrange(1, 70_000)))
    (top / "empty").touch()
    os.link(top / "linked", top / "linked too")
    os.link(top / "linked", top.parent / f"link to {top.name}")
    (top / "symlink").symlink_to("linked")
    (top / "dangling").symlink_to("../no/such/file")
    os.lchown(top / "dangling", 1234, 5678)
    os.mkfifo(top / "fifo")
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with (top / SPARSE).open("wb") as sparse:
        for offset in (MIB, 2 * MIB + 1):
            sparse.seek(offset)
            sparse.write(rng.randbytes(5000))
        sparse.truncate(3 * MIB)
    for name in ("owned", "setuid"):
        os.chown(top / name, 1234, 5678)
    (top / "setuid").chmod(0o6755)
    (top / "secret").chmod(0)
    os.utime(top / "old", ns=(0, 86_400_123_456_789))
    for key in ("user.text", "trusted.bytes"):
        os.setxattr(top / "xattrs", key, rng.randbytes(300))
    os.setxattr(top / "xattrs", "user.empty", b"")
    os.setxattr(top, "user.directory", b"yes")
    run("setfacl", "-m", "u:1234:rw,g:5678:r", top / "acl")
    # The files above are older than this default, and must not inherit it in the volume.
    run("setfacl", "-m", "u:1234:rwx,d:g:5678:rx", top)
    os.chown(top, 1234, 5678)
    top.chmod(0o3775)


def add_real_trees(disks: Sequence[Path], total_bytes: int, rng: random.Random) -> None:
    """Each file goes to a random disk, so most directories are on several."""
    for tree in REAL_TREES:
        left = total_bytes // len(REAL_TREES)
        for path, status in walk(tree):
            if stat.S_ISDIR(status.st_mode) or status.st_size > total_bytes // 50:
                continue
            copy = rng.choice(disks) / tree.name / path
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(tree / path, copy, follow_symlinks=False)
            left -= max(status.st_size, 4096)
            if left <= 0:
                break


def add_large_files(disk: Path, share: float, rng: random.Random) -> None:
    """Each takes up to a fifth of the disk, which may be more than the disk has free."""
    (disk / "films").mkdir()
    largest = shutil.disk_usage(disk).total // 5
    while (room := lack(disk, share)) > 0:
        size = min(room, rng.randrange(largest // 8, largest))
        with (disk / "films" / f"{rng.getrandbits(48):012x}.mkv").open("wb") as film:
            for offset in range(0, size, MIB):
                film.write(rng.randbytes(min(MIB, size - offset)))


def fill(machine: Machine, share: float, tree_share: float, reference: Path, seed: int) -> None:
    """Fills `share` of each source, and `tree_share` of them with small files."""
    rng = random.Random(seed)
    for disk in machine.sources:
        add_oddities(disk / "odd" / disk.name, rng)
    add_real_trees(machine.sources, sum(lack(it, tree_share) for it in machine.sources), rng)
    for disk in machine.sources:
        add_large_files(disk, share, rng)
    # A directory that is on several disks has the attributes of the first, as in mergerfs.
    for disk in reversed(machine.sources):
        run("rsync", "-aHAXS", "--modify-window=-1", "--exclude=/lost+found", f"{disk}/", reference)
    run("sync", "-f", *machine.sources)


def compare(reference: Path, point: Path, *ignored: str) -> None:
    """The top directory is left out, because nodes and logs were made in it after the copy."""
    flags = ["-naHAXc", "--itemize-changes", "--delete", "--modify-window=-1"]
    flags += [f"--exclude=/{name}" for name in ("lost+found", *ignored)]
    lines = run("rsync", *flags, f"{reference}/", point).splitlines()
    if differences := [line for line in lines if line.split(maxsplit=1)[1] != "./"]:
        raise Fault("\n".join([f"rsync finds {len(differences)} differences:", *differences[:20]]))
    for sparse in reference.glob(f"odd/*/{SPARSE}"):
        if (point / sparse.relative_to(reference)).stat().st_blocks * 512 > MIB // 4:
            raise Fault(f"{sparse.relative_to(reference)} has lost its holes")


def check_emptied(machine: Machine) -> None:
    if left := [disk / path for disk in machine.sources for path in files(disk)]:
        raise Fault(f"{len(left)} files are left in the sources, such as {left[:5]}")
