"""An ordinary user's mount, which cannot hear `sync`, with and without `-o nosyncfs`."""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .common import EPSFS, Mounter, run
from .spindles import memory

NOBODY = 65534
CLONE_NEWNS = 0x20000
DEFAULT, NOSYNCFS = "epsfs, user", "epsfs, user, nosyncfs"


@contextmanager
def mounters(work: Path) -> Iterator[list[Mounter]]:
    """Moves this process to a mount namespace of its own, where any user may mount for all."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a mount namespace")
    run("mount", "--make-rprivate", "/")
    work.chmod(0o755)
    with ExitStack() as undo:
        top = undo.enter_context(memory(work / "user"))
        program = Path(shutil.copy(EPSFS, top))
        run("cp", "-a", "/dev/fuse", top)
        os.chmod(top / "fuse", 0o666)
        # The workloads run as root, as they do on every other system.
        (top / "fuse.conf").write_text("user_allow_other\n")
        for target in (Path("/dev/fuse"), Path("/etc/fuse.conf")):
            run("mount", "--bind", top / target.name, target)
            undo.callback(run, "umount", "-l", target)
        yield [
            Mounter(DEFAULT, program, NOBODY, ",allow_other"),
            Mounter(NOSYNCFS, program, NOBODY, ",allow_other,nosyncfs"),
        ]
