"""Text in the encodings that people save it in, turned into UTF-8 without guessing wildly."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from cacheplan.base import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(
    rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}"
)
# Western words have accents here and there. Cyrillic, Greek and East Asian code pages show long
# runs of high bytes, or bytes that Windows-1252 leaves undefined or gives to rare signs.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|[\x81\x83\x86-\x88\x8d\x8f\x90\x98\x9d]")
_LONGEST_LINE = 1 << 24
_HINT = "save the file as UTF-8"


def detect_encoding(head: bytes) -> str:
    """The Python codec for a file that starts with `head`; decoding with it drops any BOM."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    for letters, zeros, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 0 not in letters and zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8" if head.isascii() or _UTF8_LETTER.search(head) else "cp1252"


def count_lines(text: bytes) -> int:
    """The number of line ends, in the style of Unix, Windows or the old Mac."""
    ends = text.count(b"\n")
    return ends + text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else ends


def utf8_blocks(chunks: Iterable[bytes], source: str) -> Iterator[bytes]:
    """A file's `chunks` as blocks of whole lines in UTF-8."""
    chunks = iter(chunks)
    head = next(chunks, b"")
    encoding: str | None = detect_encoding(head[:4096])
    if encoding in ("utf-8", "cp1252"):
        encoding = None  # decided by the first block that is not plain ASCII
        chunks = chain([head], chunks)
    elif encoding == "utf-8-sig":
        encoding, chunks = "utf-8", chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
    else:
        encoding, chunks = "utf-8", _from_wide(chain([head], chunks), str(encoding), source)
    line = 1
    for block in _whole_lines(chunks, source):
        if not block.isascii():
            encoding = encoding or detect_encoding(b" " + block.replace(b"\0", b""))
        if fault := _fault(block, encoding):
            raise InputError(f"{source}, line {line + count_lines(block[: fault[0]])}: {fault[1]}")
        yield block.decode(encoding).encode() if encoding == "cp1252" else block
        line += count_lines(block)


def _fault(block: bytes, encoding: str | None) -> tuple[int, str] | None:
    """Where `block` is not text in `encoding`, and why."""
    mixed = f"the text mixes UTF-8 with another encoding; retype this line, and {_HINT}"
    if b"\0" in block:
        return block.index(b"\0"), f"a zero byte, so this is damaged or is not text; {_HINT}"
    if encoding == "cp1252":
        if found := _NOT_WESTERN.search(block):
            return found.start(), f"the encoding is neither UTF-8 nor Windows-1252; {_HINT}"
        if found := _UTF8_LETTER.search(block):
            return found.start(), mixed
    elif encoding:
        try:
            block.decode()
        except UnicodeDecodeError as error:
            return error.start, f"byte 0x{block[error.start]:02x} is not UTF-8; {_HINT}"
    return None


def _from_wide(chunks: Iterable[bytes], encoding: str, source: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(chunks, encoding):
            yield text.encode()
    except UnicodeError:
        raise InputError(
            f"{source}: the {encoding.upper()} text is damaged or cut short; save it again"
        ) from None


def _whole_lines(chunks: Iterable[bytes], source: str) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        # A final carriage return may be the first half of a Windows line end.
        cut = rest.rfind(b"\n") + 1 or rest.rfind(b"\r", 0, -1) + 1
        if cut:
            yield rest[:cut]
            rest = rest[cut:]
        elif len(rest) > _LONGEST_LINE:
            raise InputError(f"{source}: a line is over 16 MiB long; give a text file with lines")
    if rest:
        yield rest + b"\n"
