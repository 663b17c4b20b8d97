"""Follow a log that grows, is rotated and is truncated, without losing or repeating lines."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.logs.open.chunks import Chunks, Log, is_compressed
from cacheplan.logs.open.lines import LineSplitter
from cacheplan.logs.open.rotation import is_rotated, rotated_copies

BLOCK_BYTES = 1 << 22
_MARK_BYTES = 1024  # at a file's start, or before an offset, that tell it from other files
_COPIES_SEARCHED = 4
_SECONDS_TO_LINGER = 300.0  # a server's old processes write to the old file until they end


class _OpenFile:
    """One file, read by its descriptor, so that renaming it changes nothing."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("rb", buffering=0)
        self.rewind()

    def rewind(self) -> None:
        self.offset = 0
        self.head = self.landmark = b""  # the first and the last bytes that were read
        self.lines = LineSplitter()

    def was_truncated(self) -> bool:
        # The size would not show a file that was truncated and has grown past its old end.
        self.file.seek(self.offset - len(self.landmark))
        return self.file.read(len(self.landmark)) != self.landmark

    def new_lines(self) -> Iterator[bytes]:
        """Blocks of whole lines, up to the file's end for now, unless it is truncated first."""
        while not self.was_truncated() and (data := self.file.read(BLOCK_BYTES)):
            self.offset += len(data)
            self.head += data[: _MARK_BYTES - len(self.head)]
            self.landmark = (self.landmark + data[-_MARK_BYTES:])[-_MARK_BYTES:]
            yield self.lines.whole_lines(data)

    def head_now(self) -> bytes:
        self.file.seek(0)
        return self.file.read(_MARK_BYTES)

    def is_idle(self) -> bool:
        return time.time() - os.fstat(self.file.fileno()).st_mtime > _SECONDS_TO_LINGER


class Tail:
    """The new lines of one log.

    A rotated or compressed log is read once: the next file of its name holds lines that we know.
    `restarted` is called when the next lines are the first of a file, and `warn` if some are lost.
    """

    def __init__(
        self, path: Path, restarted: Callable[[], None], warn: Callable[[str], None]
    ) -> None:
        if not path.is_file():
            raise InputError(f"{path} is not a file; have the server write its log to one")
        self._path, self._restarted, self._warn = path, restarted, warn
        self._current: _OpenFile | None = None
        self._rotated: list[_OpenFile] = []  # that may still get a few lines
        self._blocks: Iterator[bytes] = iter(())
        opened = _OpenFile(path)
        if is_compressed(opened.file.read(_MARK_BYTES)):
            opened.file.close()
            self._blocks = _lines_from(path, 0, LineSplitter())
        elif is_rotated(path):
            self._rotated.append(opened)
        else:
            self._current = opened
        self.is_followed = self._current is not None
        copies = self._copies() if self.is_followed else []
        self._known_heads = deque(map(_head, reversed(copies)), 4 * _COPIES_SEARCHED)

    def read(self) -> bytes:
        """Some whole lines, or nothing if there are no more for now."""
        if not (block := next(filter(None, self._blocks), b"")):
            self._blocks = self._new_blocks()
            block = next(filter(None, self._blocks), b"")
        return block

    def close(self) -> None:
        for opened in filter(None, (self._current, *self._rotated)):
            opened.file.close()

    def _new_blocks(self) -> Iterator[bytes]:
        for old in list(self._rotated):
            yield from old.new_lines()
            if old.is_idle() or old.was_truncated():
                self._rotated.remove(old)
                self._known_heads.append(old.head)
                old.file.close()
                yield old.lines.last_line()
        if not (current := self._current):
            return
        # Looking first means that the old file's last lines are read before the new one's first.
        replaced = self._is_replaced(current)
        if not current.offset:  # an empty file shows no sign of a truncation
            yield from self._missed_files()
        yield from current.new_lines()
        if current.was_truncated():
            self._known_heads.append(current.head)
            yield from self._rest_of_copy(current)
            current.rewind()
        elif replaced:
            self._current = _OpenFile(self._path)
            self._rotated.append(current)
        else:
            return
        self._restarted()
        yield from self._new_blocks()

    def _is_replaced(self, current: _OpenFile) -> bool:
        try:
            named = self._path.stat()
        except OSError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(current.file.fileno()))

    def _rest_of_copy(self, truncated: _OpenFile) -> Iterator[bytes]:
        """The lines that were written after our last look, from the copy made before truncating."""
        for copy in self._copies():
            if (head := _head(copy)) and _start_alike(head, truncated.head):
                yield from _lines_from(copy, truncated.offset, truncated.lines)
                return
        self._warn(
            f"{self._path} was truncated, and no copy of it lies beside it, so any lines since "
            "the last slot are lost, and the copies that they fetched may outlive the longest "
            "age; keep rotated logs in the same folder, or rotate by renaming"
        )

    def _missed_files(self) -> Iterator[bytes]:
        """The lines of any file that was both begun and rotated since our last look."""
        heads = {copy: _head(copy) for copy in reversed(self._copies())}
        # A copy that starts as the log does was made just now, and the truncation is yet to come.
        held = filter(None, (self._current, *self._rotated))
        known = [*self._known_heads, _head(self._path), *(each.head_now() for each in held)]
        known = list(filter(None, known))
        for copy, head in heads.items():
            if head and not any(_start_alike(head, other) for other in known):
                self._known_heads.append(head)
                yield from _lines_from(copy, 0, LineSplitter())
                self._restarted()

    def _copies(self) -> list[Path]:
        return rotated_copies(self._path)[:_COPIES_SEARCHED]


def _head(path: Path) -> bytes:
    with suppress(InputError):  # it was rotated away meanwhile
        return Log(path, path).head(_MARK_BYTES)
    return b""


def _start_alike(one: bytes, other: bytes) -> bool:
    return one.startswith(other) or other.startswith(one)


def _lines_from(path: Path, offset: int, lines: LineSplitter) -> Iterator[bytes]:
    """The lines of a finished file after `offset`, which counts uncompressed bytes."""
    for chunk in Chunks(Log(path, path), BLOCK_BYTES):
        yield lines.whole_lines(chunk[offset:])
        offset = max(0, offset - len(chunk))
    yield lines.last_line()
