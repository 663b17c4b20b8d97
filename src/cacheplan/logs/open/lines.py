"""A text log as blocks of whole, numbered lines."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.source import Job

_LONGEST_LINE = 1 << 20
_BYTES_IN_CACHE = 1 << 18
_STRAYS = b"\r\0\x1a"
_SPREADSHEET_ERROR = r"^#(?:N/A|[A-Z/0]+[!?])"
_AS_IN_A_URL = "cacheplan-percent"

Parser = Callable[[pl.DataFrame], pl.DataFrame]  # from `line` and `text` to a job's columns


def _percent_encode(error: UnicodeError) -> tuple[str, int]:
    """Names that differ in a bad byte stay apart, and still request the same thing."""
    assert isinstance(error, UnicodeDecodeError)
    return "".join(f"%{byte:02X}" for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_AS_IN_A_URL, _percent_encode)


class Block(NamedTuple):
    first_line: int
    data: bytes
    cut: bool = False  # one line, whose end was lost


def blocks(data: Iterable[bytes], chunks: Chunks, encoding: str) -> Iterator[Block]:
    """`data` is what `chunks` gives, with any part already taken from it put back."""
    if encoding.startswith(("utf-16", "utf-32")):
        decode = codecs.getincrementaldecoder(encoding)("replace").decode
        data = (decode(chunk).encode() for chunk in data)
    line, rest, ending = 1, b"", b""
    for chunk in data:
        ending = ending or (b"\r" if _count(chunk, "\r") > 3 * _count(chunk, "\n") else b"\n")
        if ending == b"\r":
            chunk = chunk.replace(b"\r", b"\n")
        if end := chunk.rfind(b"\n") + 1:
            yield Block(line, b"".join([rest, memoryview(chunk)[:end]]))
            line, rest = line + _count(chunk, "\n"), b""
        # A log that was truncated while its server kept writing starts with a run of zeros.
        rest = (rest + chunk[end:]).lstrip(b"\0")[:_LONGEST_LINE]
    if rest:
        yield Block(line, rest, cut=chunks.damage is not None)


def _count(data: bytes, letter: str) -> int:
    """Quicker than `bytes.count`, and lets other threads run meanwhile."""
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
