"""Which parts of a URL tell one content from another."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Naming:
    drop_query: bool = False
    ignore_param: Sequence[str] = ()  # globs of parameter names, with `*` and `?`; case counts

    def of(self, urls: pl.Series) -> pl.Series:
        if self.drop_query:
            return urls.str.replace(r"(?s)^([^?]+)\?.*", "${1}")
        if not self.ignore_param:
            return urls
        path, query = urls.str.splitn("?", 2).struct.unnest()
        ignored = pl.element().str.contains(f"^(?:{self.ignored_names})(?:=|$)")
        query = query.str.split("&").list.filter(~ignored).list.join("&")
        return (path + "?" + query).zip_with((query != "").fill_null(False), path).alias(urls.name)

    @property
    def ignored_names(self) -> str:
        """A regular expression for the name of an ignored parameter, which PCRE reads too."""
        return "|".join(re.sub(r"[\x00-\x7f]", _in_a_pattern, glob) for glob in self.ignore_param)


def _in_a_pattern(found: re.Match[str]) -> str:
    letter = found[0]
    literal = letter if letter.isalnum() or letter == "_" else f"\\x{ord(letter):02x}"
    return {"*": "[^=&]*", "?": "[^=&]"}.get(letter, literal)
