"""Tells from outside what an import is doing, by watching its sources with inotify.

A moment is so many events into a phase, and not a time, so short phases are hit as often as long
ones on a machine of any speed.
"""

import ctypes
import os
import random
import select
import struct
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from .machine import Fault

IN_ACCESS, IN_DELETE, IN_ISDIR = 0x1, 0x200, 0x4000_0000
EVENT = struct.Struct("iIII")
#: An import that has read files, and then leaves its sources alone this long, is storing them.
QUIET_S = 0.004
PATIENCE_S = 120


class Phase(Enum):
    STARTING = "opening and listing"
    COPYING = "copying"
    STORING = "syncing and reading back"
    DELETING = "deleting"


@dataclass(frozen=True)
class Moment:
    phase: Phase
    #: How many files must have been read or deleted first.
    files: int
    delay_s: float

    @staticmethod
    def draw(rng: random.Random, files_left: int) -> "Moment":
        """Takes as many numbers from `rng` whatever is left, so that a seed replays."""
        phase, depth, delay = rng.choice(list(Phase)), rng.random(), rng.random()
        files = 1 + int(depth**2 * files_left / 3)
        longest_s = {Phase.STARTING: 0.04, Phase.STORING: 0.04}.get(phase, 0)
        return Moment(phase, 0 if phase is Phase.STARTING else files, delay**2 * longest_s)


class Watch:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._read: set[tuple[int, bytes]] = set()
        self._files = Counter[Phase]()
        self._last, self._last_time = Phase.STARTING, time.monotonic()

    def phase(self) -> Phase:
        """What the import was last seen to do."""
        self._take_events()
        is_quiet = time.monotonic() - self._last_time >= QUIET_S
        return Phase.STORING if self._last is Phase.COPYING and is_quiet else self._last

    def wait_for(self, moment: Moment, pid: int) -> None:
        """Returns at that moment, or when the process has ended."""
        counted = Phase.COPYING if moment.phase is Phase.STORING else moment.phase
        deadline, process = time.monotonic() + PATIENCE_S, os.pidfd_open(pid)
        try:
            while self.phase() is not moment.phase or self._files[counted] < moment.files:
                if process in select.select([self._descriptor, process], [], [], QUIET_S)[0]:
                    return
                if time.monotonic() > deadline:
                    raise Fault("the import hangs")
        finally:
            os.close(process)
        end = time.monotonic() + moment.delay_s
        while (left := end - time.monotonic()) > 0 and self.phase() is moment.phase:
            select.select([self._descriptor], [], [], left)

    def _take_events(self) -> None:
        while select.select([self._descriptor], [], [], 0)[0]:
            events, offset = os.read(self._descriptor, 1 << 16), 0
            while offset < len(events):
                directory, mask, _, length = EVENT.unpack_from(events, offset)
                offset += EVENT.size + length
                if mask & IN_DELETE:
                    self._last = Phase.DELETING
                    self._files[Phase.DELETING] += 1
                elif mask & IN_ACCESS and not mask & IN_ISDIR:
                    self._last = Phase.COPYING
                    self._read.add((directory, events[offset - length : offset]))
                    self._files[Phase.COPYING] = len(self._read)
                else:
                    continue
                self._last_time = time.monotonic()


@contextmanager
def watching(directories: Iterable[Path]) -> Iterator[Watch]:
    libc = ctypes.CDLL(None, use_errno=True)
    descriptor = libc.inotify_init1(os.O_CLOEXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), "inotify_init1")
    try:
        for directory in directories:
            if libc.inotify_add_watch(descriptor, bytes(directory), IN_ACCESS | IN_DELETE) < 0:
                raise OSError(ctypes.get_errno(), "inotify_add_watch", directory)
        yield Watch(descriptor)
    finally:
        os.close(descriptor)
