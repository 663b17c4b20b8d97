"""Zip and tar archives. Members are copied to a scratch folder, compressed, under numbers."""

import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import zstandard

from cacheplan.base import InputError
from cacheplan.folders import errors_naming_path
from cacheplan.logs.open.chunks import Chunks, Log, is_compressed

MOST_MEMBERS = 20_000
# Logs shrink some 10 to 50 times.
MOST_EXPANSION, BYTES_ALWAYS_ALLOWED = 500, 200_000_000

_ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = b"[Content_Types]", b"xl/", b"mimetype", b"_rels/", b"docProps/", b"customXml/"
_STEP_BYTES = 1 << 20
_Member = tuple[str, IO[bytes]]


class _Damaged(Exception):
    """Stands for the many errors of reading an archive, apart from those of writing a copy."""


def is_archive(head: bytes) -> bool:
    """Whether a file is a tar or zip archive. A workbook is not, because it is read as a table."""
    if head.startswith(_ZIP):
        return not head[30:].startswith(_WORKBOOK_PARTS)
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def members_of(archive: Log, scratch: Path, warn: Callable[[str], None]) -> list[Log]:
    """Copy an archive's files to `scratch`, within the limits on their number and size."""
    allowed = max(BYTES_ALWAYS_ALLOWED, MOST_EXPANSION * archive.file.stat().st_size)

    def spend(size: int) -> None:
        nonlocal allowed
        if (allowed := allowed - size) < 0:
            raise _too_large(archive, f"unpacks to over {MOST_EXPANSION} times its size")

    logs: list[Log] = []
    chunks = Chunks(archive, _STEP_BYTES)
    try:
        for number, (name, data) in enumerate(_members(archive, chunks, spend)):
            if number == MOST_MEMBERS:
                raise _too_large(archive, f"has over {MOST_MEMBERS:,} members")
            parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
            if not parts or parts[-1].startswith(".") or "__MACOSX" in parts:
                continue
            logs.append(Log(archive.name.joinpath(*parts), scratch / str(number), archive.name))
            try:
                _copy(data, logs[-1], spend)
            except _Damaged:
                logs[-1] = replace(logs[-1], damage="is damaged or truncated")
    except _Damaged:
        chunks.damage = chunks.damage or "is damaged or truncated"
    except RuntimeError as error:  # also for a method of compression that Python lacks
        cause = "it has a password" if "password" in str(error) else error
        raise InputError(f"{archive.name}: cannot open it ({cause}); unpack it first") from None
    if not logs:
        fault = chunks.damage or "holds no files"
        raise InputError(f"{archive.name}: the archive {fault}; copy it again, or give the logs")
    if chunks.damage:
        warn(f"{archive.name} {chunks.damage}; only the members before that were read")
    return sorted(logs, key=lambda log: log.name)


def _too_large(archive: Log, fault: str) -> InputError:
    return InputError(f"{archive.name} {fault}, which is the limit; unpack it, and give the folder")


@contextmanager
def _errors_as_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
        *(EOFError, OSError, ValueError),
    ) as error:
        raise _Damaged from error


def _read(data: IO[bytes], size: int) -> bytes:
    with _errors_as_damage():
        return data.read(size)


def _members(archive: Log, chunks: Chunks, spend: Callable[[int], None]) -> Iterator[_Member]:
    with archive.file.open("rb") as file:
        zipped = file.read(len(_ZIP)) == _ZIP
    if zipped:
        with _errors_as_damage(), zipfile.ZipFile(archive.file) as opened:
            for entry in opened.infolist():
                if not entry.is_dir():
                    with opened.open(entry) as data:
                        yield entry.filename, data
        return
    stream = io.BufferedReader(_Stream(iter(chunks)))
    with _errors_as_damage(), tarfile.open(fileobj=stream, mode="r|") as tar:
        for member in tar:
            spend(tarfile.BLOCKSIZE)
            if member.isfile() and (content := tar.extractfile(member)):
                yield member.name, content
            else:
                spend(member.size)


def _copy(data: IO[bytes], log: Log, spend: Callable[[int], None]) -> None:
    with errors_naming_path(log.file.parent), log.file.open("wb") as file:
        step = _read(data, io.DEFAULT_BUFFER_SIZE)
        packed = is_compressed(step)
        as_it_is = packed or step.startswith(b"PAR1")
        with file if as_it_is else zstandard.ZstdCompressor(1).stream_writer(file) as copy:
            while step:
                spend(len(step))
                copy.write(step)
                step = _read(data, 8 * io.DEFAULT_BUFFER_SIZE)
    for chunk in Chunks(log, _STEP_BYTES) if packed else ():
        spend(len(chunk))


class _Stream(io.RawIOBase):
    """Chunks as a file, so that a tar archive may have any compression that a log may."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._held = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "memoryview") -> int:  # type: ignore[override]
        self._held = self._held or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size
