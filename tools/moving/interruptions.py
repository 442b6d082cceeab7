"""Kills imports and cuts their power, and looks for every file after each blow.

A round starts from full disks. Its import is interrupted and started again several times, so most
blows hit an import that is itself resuming. Then the import runs to its end.
"""

import os
import random
import shutil
import signal
import stat
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from enum import Enum
from pathlib import Path

from benchmark.common import Mounter

from . import trees
from .machine import Fault, Machine, sync_directory
from .moments import PATIENCE_S, Moment, Phase, watching
from .writer import LOGS, Writer

#: So small and full that the files cannot all be copied before the first are deleted.
DISK_MIB = [16, 16, 20, 24, 24, 28]
FULL, SMALL_FILES = 0.6, 0.07
#: An import puts this before the name of a source just before it deletes that.
SET_ASIDE = ".epsfs-import~"
BLOWS_IN_A_ROUND = 10
#: With this many blows, a phase that none has hit fails the story.
BLOWS_FOR_ALL_PHASES = 40


class Blow(Enum):
    COMMAND = "command killed"
    DAEMON = "daemon killed"
    POWER = "power cut"


def content(path: Path) -> bytes | None:
    """What must survive of a file of any kind, or None if it is not there."""
    try:
        status = path.lstat()
        if stat.S_ISREG(status.st_mode):
            return path.read_bytes()
        if stat.S_ISLNK(status.st_mode):
            return b"link to " + os.readlink(bytes(path))
    except FileNotFoundError:
        return None
    return b"kind %d, device %d" % (stat.S_IFMT(status.st_mode), status.st_rdev)


def begins_with(log: Path, lines: bytes) -> bool:
    found = content(log)
    return found is not None and found.startswith(lines)


class Round:
    def __init__(
        self, machine: Machine, originals: dict[Path, tuple[Path, bytes | None]], seed: int
    ) -> None:
        self._machine, self._originals, self._rng = machine, originals, random.Random(seed)
        self._files_left = len(originals)
        self._logs_source = self._rng.choice(machine.sources)
        self._keeper = Writer(self._logs_source, keeps_open=True, seed=seed)
        self._reopener = Writer(self._logs_source, keeps_open=False, seed=seed + 1)

    def interrupt(self, blow: Blow) -> Phase | None:
        """Returns what the import was doing, or None if it had ended before the blow."""
        machine, moment = self._machine, Moment.draw(self._rng, self._files_left)
        self._set_mounted(self._rng.random() < 0.5 or blow is Blow.DAEMON)
        commits_first, is_degraded = self._rng.random() < 0.5, self._rng.random() < 0.5
        without = self._rng.sample(range(len(machine.nodes)), 2)
        self._note(f"{blow.value}, {'' if machine.daemon else 'un'}mounted, at {moment}")
        with watching(self._directories()) as watch, self._writing(), self._importing() as command:
            watch.wait_for(moment, command.pid)
            phase = watch.phase()
            was_running = self._strike(blow, command, commits_first)
        if blow is Blow.POWER:
            machine.unmount_disks()
            machine.mount_disks()
        self._check_nothing_is_lost(without if is_degraded else [])
        return phase if was_running else None

    def finish(self, reference: Path) -> None:
        """The import must end by itself, though the logs have grown since their copies."""
        machine = self._machine
        self._set_mounted(self._rng.random() < 0.5)
        self._note(f"to the end, {'' if machine.daemon else 'un'}mounted")
        with self._writing():
            report = machine.run_import("--move", codes=[1], patience=PATIENCE_S)
        left = {Path(entry["path"]): entry["reason"] for entry in report["left"]}
        if left.get(self._logs_source / self._keeper.log) != "busy":
            raise Fault(f"the import does not name the file that is open for writing: {report}")
        if any(path.parent != self._logs_source / LOGS for path in left):
            raise Fault(f"the import leaves files that nobody writes: {report}")
        if "conflict" in left.values():
            raise Fault(f"the import takes its own copy for a conflict: {report}")
        machine.run_import("--move", patience=PATIENCE_S)
        trees.check_emptied(machine)
        self._set_mounted(False)
        with machine.inspected():
            trees.compare(reference, machine.point, LOGS)
            for log, lines in self._promised_lines().items():
                if not begins_with(machine.point / log, lines):
                    raise Fault(f"{log} lacks synced lines in the volume")
        machine.fsck()

    def is_nearly_done(self) -> bool:
        return self._files_left < len(self._originals) // 10

    def _note(self, text: str) -> None:
        with self._machine.log.open("a") as log:
            print(f"--- {text}", file=log)

    def _set_mounted(self, is_wanted: bool) -> None:
        if is_wanted and not self._machine.daemon:
            self._machine.mount()
        elif self._machine.daemon and not is_wanted:
            self._machine.unmount()

    def _directories(self) -> list[Path]:
        return [
            disk / path
            for disk in self._machine.sources
            for path, status in trees.walk(disk)
            if stat.S_ISDIR(status.st_mode)
        ]

    def _promised_lines(self) -> dict[Path, bytes]:
        return self._keeper.promised() | self._reopener.promised()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._keeper.writing(), self._reopener.writing():
            yield

    @contextmanager
    def _importing(self) -> Iterator[subprocess.Popen[bytes]]:
        words = self._machine.import_command("--move")
        with (
            self._machine.log.open("ab") as log,
            subprocess.Popen(words, stdout=log, stderr=log) as command,
        ):
            try:
                yield command
            finally:
                command.kill()

    def _strike(self, blow: Blow, command: subprocess.Popen[bytes], commits_first: bool) -> bool:
        """Returns whether the import was still running."""
        machine = self._machine
        if blow is Blow.DAEMON:
            was_running = command.poll() is None
            machine.kill_daemon()
            # The command must notice by itself, and delete nothing that the daemon took along.
            code = command.wait(PATIENCE_S)
        else:
            if blow is Blow.POWER:
                self._cut_power(command, commits_first)
            command.kill()
            if blow is Blow.POWER:
                machine.kill_daemon()
            code = command.wait(PATIENCE_S)
            was_running = code == -signal.SIGKILL
        # An import that ends by itself leaves the open log, and so exits with 1.
        if code not in (1, -signal.SIGKILL):
            raise Fault(f"the import ended with {code}")
        return was_running

    def _cut_power(self, command: subprocess.Popen[bytes], commits_first: bool) -> None:
        # The programs are stopped first, so that they see no disk outlive another.
        for process in filter(None, (command, self._machine.daemon)):
            process.send_signal(signal.SIGSTOP)
        # A cut mostly undoes the last deletions, which would hide one that came too early. But
        # ext4 may commit them at any time, without the nodes' data.
        for disk in self._machine.sources if commits_first else []:
            sync_directory(disk)
        self._keeper.expect_cut()
        self._reopener.expect_cut()
        self._machine.cut_disks()

    def _check_nothing_is_lost(self, without: list[int]) -> None:
        """Looks in the sources first, in case a daemon is still moving files."""
        machine = self._machine
        gone = {
            path: whole
            for path, (disk, whole) in self._originals.items()
            if content(disk / path) != whole
        }
        logs = {
            log: lines
            for log, lines in self._promised_lines().items()
            if not any(
                begins_with(self._logs_source / LOGS / (prefix + log.name), lines)
                for prefix in ("", SET_ASIDE)
            )
        }
        self._files_left = len(self._originals) - len(gone)
        self._note("looking" + ("" if machine.daemon else f", without the nodes {without}"))
        with nullcontext() if machine.daemon else machine.inspected(without):
            lost = [path for path, whole in gone.items() if content(machine.point / path) != whole]
            lost += [log for log in logs if not begins_with(machine.point / log, logs[log])]
        if lost:
            raise Fault(f"{len(lost)} files are whole in no place, such as {lost[:5]}")


def make_machine(top: Path, program: Mounter) -> Machine:
    return Machine(top, program, DISK_MIB)


def copy_images(sources: list[Path], copies: list[Path]) -> None:
    for source, copy in zip(sources, copies, strict=True):
        shutil.copyfile(source, copy)


def tell(machine: Machine, reference: Path, kills: int, cuts: int, seed: int) -> None:
    with machine.running():
        trees.fill(machine, FULL, SMALL_FILES, reference, seed)
        originals = {
            path: (disk, content(disk / path))
            for disk in machine.sources
            for path in trees.files(disk)
        }
        machine.init()
    full_images = [image.with_suffix(".full") for image in machine.images]
    copy_images(machine.images, full_images)

    # Only a mounted volume has a daemon, so that blow gets the smaller share.
    blows = (
        [Blow.POWER] * cuts + [Blow.DAEMON] * (kills // 3) + [Blow.COMMAND] * (kills - kills // 3)
    )
    rng, hits, rounds = random.Random(seed), Counter[tuple[Blow, Phase]](), 0
    rng.shuffle(blows)
    while blows:
        rounds += 1
        if rounds > 10 + hits.total():
            raise Fault("the imports keep ending before they are hit")
        copy_images(full_images, machine.images)
        machine.log.write_text(f"--- round {rounds}\n")
        with machine.running():
            round_ = Round(machine, originals, rng.getrandbits(32))
            for _ in range(min(BLOWS_IN_A_ROUND, len(blows))):
                if phase := round_.interrupt(blows[-1]):
                    hits[blows.pop(), phase] += 1
                if round_.is_nearly_done():
                    break
            round_.finish(reference)
        print(f"  round {rounds} has ended; {len(blows)} blows are to come", flush=True)

    print(f"  {kills} kills and {cuts} cuts lost none of {len(originals)} files, and no line")
    for phase in Phase:
        counts = ", ".join(f"{hits[blow, phase]} × {blow.value}" for blow in Blow)
        print(f"    while {phase.value}: {counts}", flush=True)
        if kills + cuts >= BLOWS_FOR_ALL_PHASES and not any(hits[blow, phase] for blow in Blow):
            raise Fault(f"no import was hit while {phase.value}")
