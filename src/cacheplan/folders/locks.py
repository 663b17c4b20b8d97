"""Locks that the system lets go of when their process dies, however it dies."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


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
