"""The hidden folder in which a write is prepared, and from which a killed one is recovered.

    .cacheplan-<random>/
        lock        held for as long as the writer lives
        new/        the files to put in place
        turn        present while the writer swaps files: readers and other writers wait
        old/        the files that they replace, on their way out
        replaced/   `old`, renamed once it has them all

All old files leave before any new one arrives, so the folder never shows files of both. Whoever
finds the lock free undoes a swap that has not reached `replaced`, and finishes one that has.
"""

import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cacheplan.folders.locks import try_lock

_NAME = re.compile(r"\.cacheplan-[0-9a-f]{12}(\.\w+)?")


class Stage:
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

    def settle(self) -> None:
        """Leave the folder all old or all new, and end this writer's turn."""
        if self.turn.exists():
            source = self.new if self._replaced.exists() else self._old
            if source.is_dir() and not source.is_symlink():
                _move(_names(source), source, self._folder)
            self.turn.unlink()


@contextmanager
def stage_in(folder: Path) -> Iterator[Stage]:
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
                    stage.settle()
                return
        finally:
            if not stage.turn.exists():  # Otherwise it still has files that the folder lacks.
                shutil.rmtree(stage.path, ignore_errors=True)


def clear_dead_stages(folder: Path) -> None:
    for stage in stages_in(folder):
        with suppress(OSError):
            if stage.path.is_file():  # as version 1.0 left them
                stage.path.unlink()
                continue
            with try_lock(stage.lock) as is_dead:
                if is_dead:
                    stage.settle()
                    shutil.rmtree(stage.path, ignore_errors=True)
            if is_dead:  # Windows keeps an open file.
                shutil.rmtree(stage.path, ignore_errors=True)


def stages_in(folder: Path) -> list[Stage]:
    with suppress(OSError):
        paths = [folder / name for name in _names(folder) if _NAME.fullmatch(name)]
        return [Stage(path) for path in paths if not path.is_symlink()]
    return []


def _names(folder: Path) -> list[str]:
    return os.listdir(folder)  # noqa: PTH208


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    """Never over another file: after a kill, the user may have put their own there."""
    for name in names:
        if os.path.lexists(source / name) and not os.path.lexists(target / name):
            (source / name).rename(target / name)
