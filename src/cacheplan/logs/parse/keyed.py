"""Logs whose lines name their fields: JSON objects, `key=value` pairs (logfmt) and LTSV.

Nested JSON keys are named with dots, as in `request.uri`.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from cacheplan.logs.open.lines import Parser, without_comments
from cacheplan.logs.parse.columns import SIZES, Columns
from cacheplan.logs.parse.shapes import EPOCH, IN_QUOTES, ISO_TIME, unescaped

Key = tuple[str, ...]

_KEY = r"[A-Za-z_@][0-9A-Za-z_.-]*"
_LEADING_TIME = rf"^\[?({ISO_TIME}|{EPOCH})\]? "


def keys_in(lines: pl.Series) -> list[Key]:
    """The keys that lead to values, in those of `lines` that are JSON objects."""
    keys: dict[Key, None] = {}
    for line in lines.filter(lines.str.contains(r"^\s*\{")):
        with suppress(ValueError, RecursionError):
            keys |= dict.fromkeys(_leaves(json.loads(line), ()))
    parents = {key[:depth] for key in keys for depth in range(1, len(key))}
    return [key for key in keys if key not in parents]


def names_of(keys: list[Key]) -> list[str]:
    return [".".join(key) for key in keys]


def record_parser(keys: list[Key], columns: Columns) -> Parser:
    return _RecordParser({role: keys[at] for role, at in columns.roles(names_of(keys)).items()})


@dataclass(frozen=True)
class _RecordParser:
    keys: Mapping[str, Key]

    def __call__(self, lines: pl.DataFrame) -> pl.DataFrame:
        lines = without_comments(lines)
        text = lines["text"].str.strip_chars().str.strip_suffix(",")
        try:
            records = self._decoded(text)
        except pl.exceptions.PolarsError:
            # nginx writes \xHH escapes, which are no JSON, unless it is told otherwise.
            text = text.str.replace_all(r"((?:^|[^\\])(?:\\\\)*)\\x", "${1}%")
            sound = text.str.json_path_match("$")
            records = self._decoded(sound.zip_with(sound.str.starts_with("{"), sound.clear(1)))
        fields = {role: _value_at(records, key) for role, key in self.keys.items()}
        for role in fields.keys() & {"cell", "client", "host", "content_range"}:
            # Several cells are a list, and so is each header in Caddy's log.
            if (is_list := fields[role].str.contains(r'^\[(?:"|[0-9, ]*\]$)')).any():
                listed = fields[role].str.strip_chars("[]").str.replace_all('"', "")
                listed = listed.str.replace_all(",", "|") if role == "cell" else listed
                fields[role] = listed.zip_with(is_list, fields[role])
        return lines.with_columns(**fields)

    def _decoded(self, text: pl.Series) -> pl.DataFrame:
        schema = _schema(list(self.keys.values()))
        data = text.fill_null("{}").str.join("\n").cast(pl.Binary).item()
        if not text.str.contains(r"^\{.*\}$").all():
            raise pl.exceptions.ComputeError("a line is no object")
        records = pl.read_ndjson(data or b"{}", schema=schema, ignore_errors=True)
        if len(records) != max(1, len(text)):
            raise pl.exceptions.ComputeError("a line holds several objects")
        return records.head(len(text))


def _leaves(value: Any, key: Key) -> Iterator[Key]:
    if not isinstance(value, dict):
        yield key
        return
    for name, inner in value.items():
        yield from _leaves(inner, (*key, name))


def _schema(keys: list[Key]) -> dict[str, pl.DataType]:
    """Every value is read as text, so that `007` stays itself and types may vary by line."""
    below: dict[str, list[Key]] = {key[0]: [] for key in keys}
    for key in keys:
        below[key[0]] += [key[1:]] if key[1:] else []
    return {name: pl.Struct(_schema(rest)) if rest else pl.String() for name, rest in below.items()}


def _value_at(records: pl.DataFrame, key: Key) -> pl.Series:
    value = records[key[0]]
    for name in key[1:]:
        value = value.struct.field(name)
    return value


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
