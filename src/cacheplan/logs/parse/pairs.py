"""Lines of `key=value` pairs (logfmt), or of `key:value` between tabs (LTSV)."""

import re
from collections import Counter
from dataclasses import dataclass

import polars as pl

from cacheplan.logs.open.lines import Parser, without_comments
from cacheplan.logs.parse.columns import SIZES, Columns
from cacheplan.logs.parse.patterns import unescaped
from cacheplan.logs.parse.shapes import EPOCH, IN_QUOTES, ISO_TIME

_KEY = r"[A-Za-z_@][0-9A-Za-z_.-]*"
_LEADING_TIME = rf"^\[?({ISO_TIME}|{EPOCH})\]? "


@dataclass(frozen=True)
class Spelling:
    gap: str
    mark: str
    value: str

    def pair(self, key: str) -> str:
        return f"{key}{self.mark}({self.value})"


_SPELLINGS = (
    Spelling("\t", ":", r"[^\t]*"),
    Spelling(r"[ \t]+", "=", rf'"{IN_QUOTES}"|\[[^\]]*\]|[^ \t]*'),
)


def spelling_of(text: pl.Series) -> Spelling | None:
    """If most lines are pairs throughout, but for a time or a level in front."""
    for spelling in _SPELLINGS:
        pair = spelling.pair(_KEY)
        whole = rf'^(?:[^ \t"=]+ ){{0,2}}{pair}(?:{spelling.gap}{pair}){{2,}}\s*$'
        if text.str.contains(whole).sum() * 2 > len(text):
            return spelling
    return None


def pairs_parser(sample: pl.Series, spelling: Spelling, columns: Columns) -> Parser:
    pairs = sample.str.extract_all(spelling.pair(_KEY)).explode().drop_nulls()
    keys = list(Counter(pairs.str.extract(f"^({_KEY})").to_list()))
    earlier = f"(?:{spelling.pair(_KEY).replace('(', '(?:', 1)}|[^ \t]+){spelling.gap}"
    patterns = {key: f"^(?:{earlier})*?{spelling.pair(re.escape(key))}" for key in keys}
    if sample.str.contains(_LEADING_TIME).any():
        patterns.setdefault("timestamp", _LEADING_TIME)
    names = list(patterns)
    roles = columns.roles(names)
    # Such keys are the user's own, so one that we miss is likelier than none.
    for role, others in ("size", SIZES), ("status", ("status",)):
        if not any(other in roles or other in columns.chosen for other in others):
            raise columns.unknown(role)

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        values = {
            role: pl.col("text").str.extract(patterns[names[at]]).str.replace(r'^"(.*)"$', "${1}")
            for role, at in roles.items()
        }
        fields = without_comments(lines).with_columns(**values)
        return fields.with_columns(unescaped(fields["content"]))

    return parse
