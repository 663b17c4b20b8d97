"""Regular expressions for the values in a log, without capturing groups, and their escapes."""

import polars as pl

_V4 = r"(?:[0-9]{1,3}\.){3}[0-9]{1,3}"
_V6 = r"(?:[0-9A-Fa-f:]*::[0-9A-Fa-f:.]*|(?:[0-9A-Fa-f]{1,4}:){7}[0-9A-Fa-f]{1,4})"
ADDRESS = rf"(?:(?:{_V4}|\[{_V6}\])(?::[0-9]+)?|{_V6})"
ADDRESSES = rf"(?:unknown, ?)*{ADDRESS}(?:, ?(?:{ADDRESS}|unknown))*"
DOMAIN = r"(?:[A-Za-z0-9_*-]+\.)+[A-Za-z]{2,}\.?(?::[0-9]+)?"

CLOCK = r"[0-9]{2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?"
ISO_TIME = rf"[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}T{CLOCK}(?:Z|[+-][0-9]{{2}}:?[0-9]{{2}})?"
EPOCH = r"[0-9]{10}(?:[0-9]{3}){0,3}(?:\.[0-9]+)?"

IN_QUOTES = r'(?:[^"\\]|\\.)*'
STATUS = r"(?:-?[0-9]{1,3}|-)"
BYTES = r"(?:\+?[0-9]+|-)"


_ESCAPES = {f"\\x{byte:02{case}}": f"%{byte:02X}" for byte in range(256) for case in "xX"}
_ESCAPES |= {'\\"': "%22", "\\\\": "%5C"}


def unescaped(url: pl.Series) -> pl.Series:
    """Spell the escapes of Apache and nginx as they are in a URL."""
    return url.str.replace_many(_ESCAPES) if url.str.contains("\\", literal=True).any() else url
