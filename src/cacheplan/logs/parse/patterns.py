"""Cut text into fields with regular expressions."""

import polars as pl

_ESCAPES = {f"\\x{byte:02{case}}": f"%{byte:02X}" for byte in range(256) for case in "xX"}
_ESCAPES |= {'\\"': "%22", "\\\\": "%5C"}


def unescaped(url: pl.Series) -> pl.Series:
    """With the escapes of Apache and nginx spelled as in a URL."""
    return url.str.replace_many(_ESCAPES) if url.str.contains("\\", literal=True).any() else url
