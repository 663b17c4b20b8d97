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
Records = dict[Key, list[str]]

_RECORDS_TO_JUDGE_BY = 400
_MAY_BE_LISTS = {"cell", "client", "host", "content_range", "age", "cache_status"}

_KEY = r"[A-Za-z_@][0-9A-Za-z_.-]*"
_LEADING_TIME = rf"^\[?({ISO_TIME}|{EPOCH})\]? "


def sample_records(lines: pl.Series) -> Records:
    """The values under each key, in those of `lines` that are JSON objects."""
    records: list[dict[Key, Any]] = []
    for line in lines.filter(lines.str.contains(r"^\s*\{")):
        with suppress(ValueError, RecursionError):
            records.append(dict(_leaves(json.loads(line, parse_int=str, parse_float=str), ())))
    keys = dict.fromkeys(key for record in records for key in record)
    parents = {key[:depth] for key in keys for depth in range(1, len(key))}
    judged = records[:: len(records) // _RECORDS_TO_JUDGE_BY + 1]
    return {key: [_as_text(each.get(key)) for each in judged] for key in keys if key not in parents}


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(item for item in value if isinstance(item, str))
    return "" if value is None else str(value)


def names_of(records: Records) -> list[str]:
    return [".".join(key) for key in records]


def record_parser(records: Records, columns: Columns) -> Parser:
    keys, roles = list(records), columns.roles(names_of(records), list(records.values()))
    return _RecordParser({role: keys[at] for role, at in roles.items()})


@dataclass(frozen=True)
class _RecordParser:
    """Takes the value of each role's key from lines that each hold one record."""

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
        for role in fields.keys() & _MAY_BE_LISTS:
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


def _leaves(value: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    if not isinstance(value, dict):
        yield key, value
        return
    for name, inner in value.items():
        yield from _leaves(inner, (*key, name))


def _schema(keys: list[Key]) -> dict[str, pl.DataType]:
    """A schema that reads every value as text, so that `007` stays and types may vary by line."""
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
    """How a log writes pairs: patterns for the gap between two, the `=` or `:`, and a value."""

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
    """How pairs are written, if most lines are all pairs, but for a time or a level in front."""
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
    roles = columns.roles(names, _sampled_pairs(sample, spelling, names))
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


def _sampled_pairs(lines: pl.Series, spelling: Spelling, names: list[str]) -> list[list[str]]:
    pair = re.compile(spelling.pair(f"({_KEY})"))
    rows = [dict(reversed(pair.findall(line))) for line in lines]
    return [[row.get(name, "").strip('"') for row in rows] for name in names]
