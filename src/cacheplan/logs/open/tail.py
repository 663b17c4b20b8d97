"""The new lines of a log that grows, is rotated and is truncated."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.logs.open.chunks import Chunks, Log, is_compressed

BLOCK_BYTES = 1 << 22  # and the longest line that is kept
_LANDMARK_BYTES = 256
_ROTATED = re.compile(r"\D\.\d{1,3}$")  # access.log.1, but not edge-10.0.0.1


class Tail:
    """`restarted` is called when the next lines are the first of a file."""

    def __init__(self, path: Path, restarted: Callable[[], None]) -> None:
        if not path.is_file():
            raise InputError(f"{path} is not a file; have the server write its log to one")
        self._path = path
        self._restarted = restarted
        self._offset = 0
        self._landmark = self._unfinished = b""
        self._file = path.open("rb", buffering=0)
        # A rotated log is read once. The next file of its name holds lines that we have read.
        compressed = is_compressed(self._file.read(_LANDMARK_BYTES))
        self.is_followed = not (compressed or _ROTATED.search(path.name))
        self._archive = iter(() if self.is_followed else Chunks(Log(path, path), BLOCK_BYTES))

    def read(self) -> bytes:
        """Some whole lines, or nothing if there are no more for now."""
        while data := self._follow() if self.is_followed else next(self._archive, b""):
            # A writer that does not append leaves zeros where its file was truncated.
            data = self._unfinished + data.lstrip(b"\0")
            end = data.rfind(b"\n") + 1
            self._unfinished = data[end:][-BLOCK_BYTES:]
            if end:
                return data[:end]
        if not self.is_followed:
            self.close()
        return b""

    def close(self) -> None:
        self._file.close()

    def _follow(self) -> bytes:
        # Looking first means that the old file's last lines are read before we leave it.
        replaced = self._is_replaced()
        landmark = self._landmark
        self._file.seek(self._offset - len(landmark))
        # The size would not show a file that was truncated and has grown past its old end.
        if self._file.read(len(landmark)) != landmark:
            self._start_again()
        data = self._file.read(BLOCK_BYTES)
        if not data and replaced:
            with suppress(OSError):
                old, self._file = self._file, self._path.open("rb", buffering=0)
                old.close()
                self._start_again()
                data = self._file.read(BLOCK_BYTES)
        self._offset += len(data)
        self._landmark = (self._landmark + data[-_LANDMARK_BYTES:])[-_LANDMARK_BYTES:]
        return data

    def _is_replaced(self) -> bool:
        """While the new file is empty, the server may still be writing to the old one."""
        try:
            named = self._path.stat()
        except OSError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(self._file.fileno()))

    def _start_again(self) -> None:
        self._file.seek(0)
        self._offset, self._landmark, self._unfinished = 0, b"", b""
        self._restarted()
