"""Programs that append synced lines to logs in a source while it is being imported."""

import os
import random
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from .machine import sync_directory

LOGS = "logs"
LINE_BYTES = 16


def lines(count: int) -> bytes:
    return b"".join(b"%015d\n" % number for number in range(count))


class Writer:
    """Starts a new log whenever the last has been taken away, and remembers what it has synced."""

    def __init__(self, source: Path, keeps_open: bool, seed: int) -> None:
        self._source, self._keeps_open, self._rng = source, keeps_open, random.Random(seed)
        self._synced_lines: dict[Path, int] = {}
        self._stop = threading.Event()
        self._is_cut = False
        self.log = self._create_log()

    def promised(self) -> dict[Path, bytes]:
        """How each log must begin."""
        return {log: lines(count) for log, count in self._synced_lines.items()}

    def expect_cut(self) -> None:
        """What a call answers while its disk is being shut down proves nothing."""
        self._is_cut = True

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A writer that keeps its log open has opened it before the block begins."""
        self._is_cut = False
        self._stop.clear()
        with ThreadPoolExecutor(1) as thread:
            work = thread.submit(self._write, self._open())
            try:
                yield
            finally:
                self._stop.set()
            work.result()

    def _create_log(self) -> Path:
        kind = "kept-open" if self._keeps_open else "reopened"
        log = Path(LOGS, f"{kind}-{len(self._synced_lines)}")
        (self._source / LOGS).mkdir(exist_ok=True)
        (self._source / log).touch()
        sync_directory(self._source / LOGS)
        if not self._is_cut:
            self._synced_lines[log] = 0
        return log

    def _open(self) -> int:
        while True:
            try:
                return os.open(self._source / self.log, os.O_WRONLY | os.O_APPEND)
            except FileNotFoundError:
                self.log = self._create_log()

    def _append(self, descriptor: int) -> None:
        count = os.fstat(descriptor).st_size // LINE_BYTES + 1
        os.write(descriptor, b"%015d\n" % (count - 1))
        os.fdatasync(descriptor)
        if not self._is_cut:
            self._synced_lines[self.log] = count

    def _write(self, first: int) -> None:
        descriptor: int | None = first
        try:
            while not self._stop.is_set():
                descriptor = self._open() if descriptor is None else descriptor
                self._append(descriptor)
                if not self._keeps_open:
                    os.close(descriptor)
                    descriptor = None
                # Most pauses end between a copy and its deletion, and some outlast both.
                self._stop.wait(self._rng.choice([0.002, 0.01, 0.03, 0.1, 0.4]))
        except OSError:
            if not self._is_cut:
                raise
        finally:
            if descriptor is not None:
                os.close(descriptor)
