"""Readers and writers of one folder take turns, so that each sees all of one version."""

import errno
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.folders.locks import try_lock
from cacheplan.folders.staging import Stage, clear_dead_stages, stages_in

_WRITER_SECONDS = 30  # to wait for a writer's turn to end
# The lock on the folder only spares readers a second try, so nobody waits long for it.
_READER_SECONDS, _OTHER_LOCK_SECONDS = 10, 1
_POLL_SECONDS = 0.01
_jitter = random.SystemRandom()

_entered: ContextVar[frozenset[Path]] = ContextVar("entered", default=frozenset())


@contextmanager
def read_lock(folder: Path, last: str) -> Iterator[None]:
    """Within the block, the files of `folder` are those of one write. Blocks may nest.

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
    """The turn of `stage` to change its folder. It lasts until the stage is settled."""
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
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def check_unchanged(file: Path, version: tuple[int, int] | None) -> None:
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
    """The seconds waited so far, before each try."""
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
