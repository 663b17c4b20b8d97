"""A file's bytes, decompressed, a block at a time."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zstandard

from cacheplan.base import InputError

CHUNK_BYTES = 16 << 20
# Repetitive logs unpack to thousands of times their size, so packed data goes in by small steps.
_GZIP_STEP_BYTES, _PACKED_STEP_BYTES = 1 << 15, 1 << 10

_GZIP = b"\x1f\x8b\x08"
_UNPACKERS: dict[bytes, Callable[[], Any]] = {
    _GZIP: lambda: zlib.decompressobj(wbits=31),
    b"\x28\xb5\x2f\xfd": lambda: _zstd(),
    b"\x50\x2a\x4d\x18": lambda: _zstd(),  # the skippable frame that pzstd starts with
    b"\xfd7zXZ\x00": lzma.LZMADecompressor,
    **{b"BZh%d1AY&SY" % level: bz2.BZ2Decompressor for level in range(1, 10)},
}


@dataclass(frozen=True)
class Log:
    """A log file, or a member of an archive."""

    name: Path  # as the user knows it
    file: Path  # where its bytes are
    archive: Path | None = None  # that it is a member of
    damage: str | None = None

    def head(self, size: int) -> bytes:
        """The first bytes, decompressed."""
        return next(iter(Chunks(self, size)), b"")


def is_compressed(head: bytes) -> bool:
    return head.startswith(tuple(_UNPACKERS))


class Chunks:
    """Reads a file or a pipe once. Afterwards, `damage` says if compressed data ended badly."""

    def __init__(self, log: Log, size: int | None = None) -> None:
        self.log = log
        self._size = size or CHUNK_BYTES
        self.bytes_read = 0
        self.compressed = False
        self.damage: str | None = log.damage

    def __iter__(self) -> Iterator[bytes]:
        try:
            with self.log.file.open("rb") as file:
                yield from _joined(self._unpacked(file), self._size)
        except OSError as error:
            raise InputError(f"{self.log.name}: cannot read it ({error.strerror})") from None

    def _steps(self, file: io.BufferedReader, size: int) -> Iterator[bytes]:
        while step := file.read(size):
            self.bytes_read += len(step)
            yield step

    def _unpacked(self, file: io.BufferedReader) -> Iterator[bytes]:
        head = file.peek(16)
        start = next((new for magic, new in _UNPACKERS.items() if head.startswith(magic)), None)
        if start is None:
            yield from self._steps(file, self._size)
            return
        # The libraries' file readers lose their buffer at a cut, or say nothing of the cut.
        unpacker, self.compressed = start(), True
        size = _GZIP_STEP_BYTES if head.startswith(_GZIP) else _PACKED_STEP_BYTES
        for step in self._steps(file, size):
            while step:
                if unpacker.eof:
                    if not (step := step.lstrip(b"\0")):
                        break
                    unpacker = start()
                try:
                    yield unpacker.decompress(step)
                except (zlib.error, zstandard.ZstdError, lzma.LZMAError, OSError):
                    self.damage = "is damaged"
                    return
                step = unpacker.unused_data if unpacker.eof else b""
        if not unpacker.eof:
            self.damage = "is truncated"


def _zstd() -> Any:
    return zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()


def _joined(pieces: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Cut `pieces` anew, into chunks of exactly `size` bytes but for the last."""
    held: list[memoryview] = []
    room = size
    for data in pieces:
        if len(data) == size == room:
            yield data
            continue
        piece = memoryview(data)
        while len(piece) >= room:
            yield b"".join([*held, piece[:room]])
            held, piece, room = [], piece[room:], size
        held.append(piece)
        room -= len(piece)
    if room < size:
        yield b"".join(held)
