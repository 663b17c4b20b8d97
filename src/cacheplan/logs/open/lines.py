"""A text log as blocks of whole, numbered lines."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.source import Job
from cacheplan.tables import detect_encoding

_LONGEST_LINE = 1 << 20
_BYTES_IN_CACHE = 1 << 18
_WIDE = "utf-16", "utf-32"
_STRAYS = b"\r\0\x1a"
_SPREADSHEET_ERROR = r"^#(?:N/A|[A-Z/0]+[!?])"
_AS_IN_A_URL = "cacheplan-percent"

Parser = Callable[[pl.DataFrame], pl.DataFrame]  # from `line` and `text` to a job's columns


def _percent_encode(error: UnicodeError) -> tuple[str, int]:
    """Write bad bytes as a URL does, so that names stay apart and still request the same thing."""
    assert isinstance(error, UnicodeDecodeError)
    return "".join(f"%{byte:02X}" for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_AS_IN_A_URL, _percent_encode)


class Block(NamedTuple):
    """Some whole lines of a log, and the number of the first."""

    first_line: int
    data: bytes
    cut: bool = False  # one line, whose end was lost


class LineSplitter:
    """Cuts the chunks of one file into whole lines, which end in a line feed.

    The first chunk shows the line ending, and whether the text is UTF-16 or UTF-32.
    """

    def __init__(self) -> None:
        self._decode: Callable[[bytes], str] | None = None
        self._ending = self._rest = b""

    def whole_lines(self, chunk: bytes) -> bytes:
        """The lines that `chunk` completes. The start of the next one is kept."""
        if not chunk:
            return b""
        if not self._ending and (encoding := detect_encoding(chunk[:4096])).startswith(_WIDE):
            self._decode = codecs.getincrementaldecoder(encoding)("replace").decode
        if self._decode:
            chunk = self._decode(chunk).encode()
        if not self._ending:
            self._ending = b"\r" if _count(chunk, "\r") > 3 * _count(chunk, "\n") else b"\n"
        if self._ending == b"\r":
            chunk = chunk.replace(b"\r", b"\n")
        if not self._rest:
            # A log that was truncated while its server kept writing starts with a run of zeros.
            chunk = chunk.lstrip(b"\0")
        lines = b""
        if end := chunk.rfind(b"\n") + 1:
            lines, self._rest = b"".join([self._rest, memoryview(chunk)[:end]]), b""
        self._rest = (self._rest + chunk[end:])[:_LONGEST_LINE]
        return lines

    def last_line(self) -> bytes:
        """What is left at the end of the file, as a line."""
        rest, self._rest = self._rest.lstrip(b"\0"), b""
        return rest and rest + b"\n"


def blocks(data: Iterable[bytes], chunks: Chunks) -> Iterator[Block]:
    """A whole file's blocks. `data` is all that `chunks` gives, with its head put back."""
    splitter, line = LineSplitter(), 1
    for lines in filter(None, map(splitter.whole_lines, data)):
        yield Block(line, lines)
        line += _count(lines, "\n")
    if last := splitter.last_line():
        yield Block(line, last, cut=chunks.damage is not None)


def _count(data: bytes, letter: str) -> int:
    """Count a letter more quickly than `bytes.count`, and let other threads run meanwhile."""
    values = np.frombuffer(data, np.uint8)
    steps = range(0, len(values), _BYTES_IN_CACHE)
    return sum(
        int(np.count_nonzero(values[at : at + _BYTES_IN_CACHE] == ord(letter))) for at in steps
    )


def lines_of(block: Block) -> pl.DataFrame:
    """The `line` number and `text` of each line that is not blank."""
    data = block.data
    if not data.isascii():
        data = data.decode(errors=_AS_IN_A_URL).replace("\ufeff", "").encode()
    if any(stray in data for stray in _STRAYS):
        data = data.translate(None, _STRAYS)
    if data[:1] in (b"x", b""):  # Polars takes `x^` for the start of zlib data
        text = pl.read_lines(b"\n" + data).to_series()[1:].rechunk()
    else:
        text = pl.read_lines(data).to_series().rechunk()
    lines = text.alias("text").to_frame()
    lines = lines.with_columns(line=pl.int_range(len(lines)) + block.first_line)
    return without_blanks(lines)


def job_for(block: Block, parse: Parser) -> Job:
    return partial(_parsed, block, parse)


def _parsed(block: Block, parse: Parser) -> pl.DataFrame:
    fields = parse(lines_of(block))
    if block.cut:
        return fields.with_columns(pl.when(False).then(pl.exclude("line", "text")))
    return fields


def without_blanks(lines: pl.DataFrame) -> pl.DataFrame:
    text = lines["text"]
    return lines.filter(text.str.contains(r"\S")) if (text < "!").any() else lines


def without_comments(lines: pl.DataFrame) -> pl.DataFrame:
    text = lines["text"]
    if not (marked := text.str.starts_with("#")).any():
        return lines
    return lines.filter(~marked | text.str.contains(_SPREADSHEET_ERROR))


def excerpt(text: str) -> str:
    return repr(text[:200]) + ("..." if len(text) > 200 else "")
