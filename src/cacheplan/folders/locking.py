"""Locks and staging, by which readers and writers of a folder each see one whole version of it.

The system lets go of a lock when its process dies. A write is prepared in a hidden folder, its
stage, from which it is recovered if the writer is killed:

    .cacheplan-<random>/
        lock        held for as long as the writer lives
        new/        the files to put in place
        turn        present while the writer swaps files: readers and other writers wait
        old/        the files that they replace, on their way out
        replaced/   `old`, renamed once it has them all

All old files leave before any new one arrives, so the folder never shows files of both. Whoever
finds the lock free undoes a swap that has not reached `replaced`, and finishes one that has.
"""

import errno
import os
import random
import re
import secrets
import shutil
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cacheplan.base import InputError


@contextmanager
def try_lock(path: Path, *, shared: bool = False) -> Iterator[bool | None]:
    """Lock a folder, or a file that is made if need be, without waiting.

    Gives False if another holds the lock, and None if it cannot be had at all: some file systems
    have no locks, and Windows has none for folders.
    """
    with ExitStack() as stack:
        held: bool | None = True
        try:
            file = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, file)
            stack.enter_context(_locked(file, shared))
        except BlockingIOError:
            held = False
        except OSError:
            held = None
        yield held


if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def _locked(file: int, shared: bool) -> Iterator[None]:
        try:
            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
        try:
            yield
        finally:
            msvcrt.locking(file, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    @contextmanager
    def _locked(file: int, shared: bool) -> Iterator[None]:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # A forked child would keep it past our closing.


_NAME = re.compile(r"\.cacheplan-[0-9a-f]{12}(\.\w+)?")


class Stage:
    """The hidden folder in which one write is prepared."""

    def __init__(self, path: Path) -> None:
        self.path, self._folder = path, path.parent
        self.lock, self.new, self.turn = path / "lock", path / "new", path / "turn"
        self._old, self._replaced = path / "old", path / "replaced"

    def swap(self, outgoing: Collection[str], last: str) -> None:
        """Replace the files `outgoing` with the new ones. `last` leaves first and arrives last."""
        incoming = sorted(_names(self.new), key=last.__eq__)
        self._old.mkdir()
        try:
            _move(sorted(outgoing, key=last.__ne__), self._folder, self._old)
            self._old.rename(self._replaced)
            _move(incoming, self.new, self._folder)
        except OSError:
            if self._replaced.exists():
                _move(reversed(incoming), self._folder, self.new)
                self._replaced.rename(self._old)
            raise

    def finish_or_undo(self) -> None:
        """Leave the folder all old or all new, and end this writer's turn."""
        if self.turn.exists():
            source = self.new if self._replaced.exists() else self._old
            if source.is_dir() and not source.is_symlink():
                _move(_names(source), source, self._folder)
            self.turn.unlink()


@contextmanager
def stage_in(folder: Path) -> Iterator[Stage]:
    """Make and lock a new stage in `folder`, and remove it afterwards."""
    clear_dead_stages(folder)
    while True:
        stage = Stage(folder / f".cacheplan-{secrets.token_hex(6)}")
        stage.path.mkdir()
        try:
            with try_lock(stage.lock) as held:
                # Until it is locked, another process may take it for a dead one.
                if held is False or not (stage.lock if held else stage.path).exists():
                    continue
                try:
                    stage.new.mkdir()
                    yield stage
                finally:
                    stage.finish_or_undo()
                return
        finally:
            if not stage.turn.exists():  # Otherwise it still has files that the folder lacks.
                shutil.rmtree(stage.path, ignore_errors=True)


def clear_dead_stages(folder: Path) -> None:
    """Finish or undo the writes of processes that died, and remove their stages."""
    for stage in stages_in(folder):
        with suppress(OSError):
            if stage.path.is_file():  # Some releases left a file, and no folder.
                stage.path.unlink()
                continue
            with try_lock(stage.lock) as is_dead:
                if is_dead:
                    stage.finish_or_undo()
                    shutil.rmtree(stage.path, ignore_errors=True)
            if is_dead:  # Windows keeps an open file.
                shutil.rmtree(stage.path, ignore_errors=True)


def stages_in(folder: Path) -> list[Stage]:
    """The stages in `folder`, of living writers and of dead ones."""
    with suppress(OSError):
        paths = [folder / name for name in _names(folder) if _NAME.fullmatch(name)]
        return [Stage(path) for path in paths if not path.is_symlink()]
    return []


def _names(folder: Path) -> list[str]:
    return os.listdir(folder)  # noqa: PTH208


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    """Move files, but never over another: after a kill, the user may have put their own there."""
    for name in names:
        if os.path.lexists(source / name) and not os.path.lexists(target / name):
            (source / name).rename(target / name)


_WRITER_SECONDS = 30  # to wait for a writer's turn to end
# The lock on the folder only spares readers a second try, so nobody waits long for it.
_READER_SECONDS, _OTHER_LOCK_SECONDS = 10, 1
_POLL_SECONDS = 0.01
_jitter = random.SystemRandom()

_entered: ContextVar[frozenset[Path]] = ContextVar("entered", default=frozenset())


@contextmanager
def read_lock(folder: Path, last: str) -> Iterator[None]:
    """Hold writers off, so that the block sees the files of one write. Blocks may nest.

    `last` names the file that every write to this kind of folder puts in place last.
    """
    if not folder.is_dir() or folder.resolve() in _entered.get():
        yield
        return
    for waited in _waiting_for(folder):
        with try_lock(folder, shared=True) as held:
            version = version_of(folder / last)
            if (held is False and waited < _OTHER_LOCK_SECONDS) or _has_writer(folder):
                continue
            if version != version_of(folder / last):
                continue
            try:
                with _inside(folder):
                    yield
            except (InputError, OSError):
                check_unchanged(folder / last, version)
                raise
            check_unchanged(folder / last, version)
            return


@contextmanager
def write_lock(stage: Stage) -> Iterator[None]:
    """Wait for the turn of `stage` to change its folder. The turn ends with `finish_or_undo`."""
    folder = stage.path.parent
    for _ in _waiting_for(folder):
        # Of two writers that claim the turn at once, at least one sees the other and steps back.
        stage.turn.touch()
        if not _has_writer(folder, besides=stage):
            break
        stage.turn.unlink()
    for waited in _waiting_for(folder):
        with try_lock(folder) as held:
            if held is not False or waited > _READER_SECONDS:
                with _inside(folder):
                    yield
                return


def version_of(file: Path) -> tuple[int, int] | None:
    """A value that changes whenever `file` is replaced or written; None if it is missing."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def check_unchanged(file: Path, version: tuple[int, int] | None) -> None:
    """Fail if `file` is no longer at `version`, as `version_of` gave it."""
    if version_of(file) != version:
        raise InputError(f"{file.parent} was rewritten while it was being read; try again")


def _has_writer(folder: Path, besides: Stage | None = None) -> bool:
    def found() -> bool:
        own = besides and besides.path
        return any(stage.turn.exists() for stage in stages_in(folder) if stage.path != own)

    if found():
        clear_dead_stages(folder)
        return found()
    return False


def _waiting_for(folder: Path) -> Iterator[float]:
    """Pace a series of tries, and give the seconds waited before each. It fails at a limit."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < _WRITER_SECONDS:
        yield waited
        time.sleep(_POLL_SECONDS * _jitter.random())
    raise TimeoutError(
        errno.ETIMEDOUT,
        "another cacheplan has begun to write here and has not finished; let it finish or, if it "
        "was killed, try again as a user who may write here",
        str(folder),
    )


@contextmanager
def _inside(folder: Path) -> Iterator[None]:
    token = _entered.set(_entered.get() | {folder.resolve()})
    try:
        yield
    finally:
        _entered.reset(token)
