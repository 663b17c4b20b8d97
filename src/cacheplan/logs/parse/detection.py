"""Tell a log's format from its first bytes, never from its name."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.open.archives import is_archive
from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.open.lines import (
    Block,
    Parser,
    blocks,
    excerpt,
    job_for,
    lines_of,
    without_comments,
)
from cacheplan.logs.open.wrappers import Wrapper, layers, unwrapped
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse import frames, tables
from cacheplan.logs.parse.columns import Columns, find_roles, is_header
from cacheplan.logs.parse.combined import CombinedParser, combined_lines
from cacheplan.logs.parse.keyed import (
    Records,
    names_of,
    pairs_parser,
    record_parser,
    sample_records,
    spelling_of,
)
from cacheplan.logs.parse.templates import (
    TemplateParser,
    is_format_string,
    matches,
    own_format,
    pattern_of,
)
from cacheplan.logs.parse.vendors import PLAIN, VENDORS, LineFormat, is_plain_trace
from cacheplan.logs.source import Format, Job, Source
from cacheplan.tables import Layout

_HEAD_BYTES = 1 << 19
_LINES_TO_JUDGE_BY = 300
_KEYS_OF_AN_ENVELOPE = 4
_VENDOR_PATTERNS = {name: pattern_of(form) for name, form in VENDORS.items()}
_NOT_BY_LINE = {
    rb'\s*\[\s*\{\s*"': ("a JSON array", ".[]"),
    rb'\s*\{\s*"records"\s*:\s*\[?\s*?\n|\s*\{\s*\n\s*"records"': (
        "one JSON document",
        ".records[]",
    ),
    rb'\s*\{\s*\n\s*"': ("JSON over several lines", "."),
}


@dataclass(frozen=True)
class TextReader:
    """The format of a text log, and the maker of its jobs."""

    format: Format
    jobs: Callable[[Block], Iterator[Job]]  # to be called for each block in turn


@dataclass(frozen=True, eq=False)
class _Layer:
    """The first lines, with some wrappers taken off."""

    wrappers: tuple[Wrapper, ...]
    lines: pl.DataFrame

    @cached_property
    def text(self) -> pl.Series:
        return without_comments(self.lines)["text"].head(_LINES_TO_JUDGE_BY)

    def reader(self, name: str, columns: Columns, parse: Parser, **traits: Any) -> TextReader:
        def job(block: Block) -> Iterator[Job]:
            yield job_for(block, lambda lines: parse(unwrapped(lines, self.wrappers)))

        return TextReader(self.format(name, columns, **traits), job)

    def format(self, name: str, columns: Columns, **traits: Any) -> Format:
        return Format(name, columns, tuple(wrapper.name for wrapper in self.wrappers), **traits)


def open_log(chunks: Chunks, options: ReadOptions) -> Source:
    """Tell the format of a whole log, and start to read it."""
    path, known = str(chunks.log.name), options.format
    columns = Columns(options.columns, path, options.for_cache_log)
    if options.frame is not None:
        return Source(Format("frame", columns), frames.frame_jobs(options.frame, columns))
    data = iter(chunks)
    head = next(data, b"")
    data = chain([head], data)
    if known == "parquet" or (not known and head.startswith(b"PAR1")):
        return frames.read_parquet(chunks, data, columns)
    if is_archive(head):
        raise InputError(
            f"{path}: an archive in a pipe or in another archive is not opened; unpack it"
        )
    if known in (None, "table") and head.startswith(b"PK\x03\x04"):
        return frames.read_sheet(data, columns)
    if known == "lcs" or (not known and frames.is_lcs(head)):
        return frames.read_lcs(data, columns)
    if known == "oracle-general" or (not known and frames.is_oracle_general(head)):
        return frames.read_oracle_general(data, columns)
    rest = blocks(data, chunks)
    first = next(rest, Block(1, b""))
    reader = text_reader(first, options, path)
    return Source(reader.format, chain.from_iterable(map(reader.jobs, chain([first], rest))))


def text_reader(first: Block, options: ReadOptions, path: str) -> TextReader:
    """Tell the wrappers and the format of a text log from its first block."""
    head = first.data[: first.data.find(b"\n", _HEAD_BYTES) + 1 or None]
    columns = Columns(options.columns, path, options.for_cache_log)
    lines = lines_of(Block(first.first_line, head))
    for mark, (kind, query) in _NOT_BY_LINE.items():
        if re.match(mark, head.removeprefix(b"\xef\xbb\xbf")):
            raise InputError(
                f"{path} is {kind}; write one object a line, as `jq -c '{query}'` does"
            )
    if lines.is_empty():
        return _Layer((), lines).reader(options.format or "empty", columns, without_comments)
    found = [_Layer(*layer) for layer in layers(lines.head(4 * _LINES_TO_JUDGE_BY))]
    return _Detection(found, Block(first.first_line, head), options, columns).reader()


@dataclass(frozen=True)
class _Detection:
    """Tries each family of formats on the first lines of a text log."""

    layers: list[_Layer]  # the outermost first
    head: Block
    options: ReadOptions
    columns: Columns

    def reader(self) -> TextReader:
        name = "table" if self.options.separator else self.options.format
        if name and is_format_string(name):
            return self._own(name)
        if name in VENDORS:
            return self._by_template(name, VENDORS[name], [_VENDOR_PATTERNS[name]])
        ways = {
            "w3c": self._w3c,
            "jsonl": self._json,
            "vendor": self._vendor,
            "pairs": self._pairs,
            "combined": self._combined,
            "text": self._plain,
            "table": self._table,
        }
        if name and name not in ways:
            raise InputError(f"{self.columns.path}: {name} is no format of lines; check --format")
        for way in [ways[name]] if name else ways.values():
            if reader := way():
                return reader
        raise self._unknown()

    @property
    def _certain(self) -> _Layer:
        """The layer without those wrappers that can be nothing else."""
        sure = [layer for layer in self.layers[1:] if layer.wrappers[-1].certain]
        return sure[-1] if sure else self.layers[0]

    @property
    def _by_number(self) -> bool:
        return all(self.columns.chosen.get(role, "").isdecimal() for role in ("time", "content"))

    def _best(self, score: Callable[[pl.Series], int]) -> tuple[int, _Layer]:
        """The innermost of the layers in which most lines fit."""
        scores = [(score(layer.text), layer) for layer in reversed(self.layers)]
        return max(scores, key=lambda pair: pair[0])

    def _own(self, text: str) -> TextReader:
        form, time_format = own_format(text)
        patterns = [pattern_of(form), pattern_of(form, loose=True)]
        reader = self._by_template("custom", form, patterns)
        return replace(reader, format=replace(reader.format, time_format=time_format))

    def _by_template(self, name: str, form: LineFormat, patterns: list[str]) -> TextReader:
        count, layer = self._best(lambda text: matches(text, patterns[:1]))
        if not count:
            _, layer = self._best(lambda text: matches(text, patterns))
        self.columns.assumed += filter(None, [form.assumed])
        parse = TemplateParser(form, patterns, self.columns, layer.text)
        return layer.reader(name, self.columns, parse, of_http=form.of_http)

    def _w3c(self) -> TextReader | None:
        for layer in self.layers:
            if (directive := tables.first_directive(layer.lines)) is not None:
                zone = None if "time-local" in directive else "UTC"
                jobs = tables.W3cJobs(self.columns, layer.wrappers)
                return TextReader(layer.format("w3c", self.columns, zone=zone), jobs)
        return None

    def _json(self) -> TextReader | None:
        chosen = self.columns.chosen
        records = [(layer, keys) for layer in self.layers if (keys := self._records(layer))]
        if not records:
            return None

        def fullness(record: tuple[_Layer, Records]) -> int:
            roles = find_roles(names_of(record[1]), chosen)
            return len(roles) if "content" in roles else 0

        layer, keys = max(reversed(records), key=fullness)
        roles = find_roles(names_of(keys), chosen)
        inner = self.layers[self.layers.index(layer) + 1 :]
        is_request = "content" in roles and len(roles.keys() & {"status", "size", "method"}) > 1
        if inner and not (self.options.format or is_request):
            # The records may be only envelopes, as Docker's are.
            try:
                return replace(
                    self,
                    layers=inner,
                    columns=Columns(chosen, self.columns.path, self.options.for_cache_log),
                ).reader()
            except InputError:
                if "content" not in roles and len(keys) <= _KEYS_OF_AN_ENVELOPE:
                    raise
        return layer.reader("jsonl", self.columns, record_parser(keys, self.columns))

    def _records(self, layer: _Layer) -> Records:
        objects = layer.text.str.contains(r'^\s*\{\s*"').sum() * 4 > len(layer.text)
        return sample_records(layer.lines["text"]) if objects or self.options.format else {}

    def _vendor(self) -> TextReader | None:
        if self._by_number or not self._best(lambda t: matches(t, [*_VENDOR_PATTERNS.values()]))[0]:
            return None
        counts = {
            name: self._best(lambda text: matches(text, [pattern]))[0]  # noqa: B023
            for name, pattern in _VENDOR_PATTERNS.items()
        }
        name = max(counts, key=counts.__getitem__)
        # A server's other messages may outnumber its requests, but a trace has no other lines.
        rivals = self._best(combined_lines if VENDORS[name].of_http else len)[0]
        if counts[name] * 2 < rivals or (not VENDORS[name].of_http and self._has_header()):
            return None
        return self._by_template(name, VENDORS[name], [_VENDOR_PATTERNS[name]])

    def _pairs(self) -> TextReader | None:
        for layer in [] if self._by_number else self.layers:
            if spelling := spelling_of(layer.text):
                return layer.reader(
                    "pairs", self.columns, pairs_parser(layer.text, spelling, self.columns)
                )
        return None

    def _combined(self) -> TextReader | None:
        count, layer = self._best(combined_lines)
        # A table's rows may have a time and a quoted request too.
        may_have_header = count and not combined_lines(layer.text[:1])
        in_table = may_have_header and is_header(self._layout(layer).headings, {})
        if self.options.format or (count and not in_table):
            return layer.reader("combined", self.columns, CombinedParser(self.columns))
        return None

    def _plain(self) -> TextReader | None:
        if not self.options.format:
            layer = self._certain
            if self.columns.chosen.keys() - {"size"} or not is_plain_trace(layer.text):
                return None
            if self._has_header():
                return None
            self.columns.assumed.append("Each line is a time, a content and its size (--column).")
        return self._by_template("text", PLAIN, [pattern_of(PLAIN)])

    def _has_header(self) -> bool:
        return any(is_header(self._layout(layer).headings, {}) for layer in self.layers)

    def _layout(self, layer: _Layer) -> Layout:
        lines = layer.lines
        if not layer.wrappers and not self.head.data.isascii():
            lines = lines_of(self.head._replace(data=tables.as_utf8(self.head.data)))
        return tables.layout_of(lines, self.columns.chosen, self.options.separator)

    def _table(self) -> TextReader | None:
        chosen = self.columns.chosen
        layouts = [
            (self._layout(layer), layer)
            for layer in self.layers[self.layers.index(self._certain) :]
        ]
        layout, layer = max(layouts, key=lambda pair: len(find_roles(pair[0].headings, {})))
        if len(layout.headings) < 2 or not (chosen or find_roles(layout.headings, {})):
            return None
        if not layout.header_line and not self._by_number:
            return None
        jobs = tables.table_jobs(
            layout, without_comments(layer.lines), self.columns, layer.wrappers
        )
        return TextReader(layer.format("table", self.columns), jobs)

    def _unknown(self) -> InputError:
        layer = self._certain
        layout = self._layout(layer)
        rows = without_comments(layer.lines)
        line, text = (rows if len(rows) else self.layers[0].lines).select("line", "text").row(0)
        kind = f"no {self.options.format}" if self.options.format else "in no format that we know"
        hint = (
            "give the server's own format string, as in --format '$remote_addr [$time_local] ...'"
        )
        if len(fields := tables.split_fields(text[:2000], layout.separator)) > 1:
            listed = ", ".join(f"{n} {field[:24]!r}" for n, field in enumerate(fields[:30], 1))
            hint = (
                f"its fields are {listed}; name them, as in --column time=N --column content=N "
                f"--column size=N (with --separator if they are cut wrongly), or {hint}"
            )
        return InputError(f"{self.columns.path}, line {line}: {excerpt(text)} is {kind}; {hint}")
