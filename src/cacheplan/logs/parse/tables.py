"""Delimited logs: CSV and its like, and W3C logs with a `#Fields:` line.

Unlike in a problem's tables, a bad row is counted and passed over.
"""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import polars as pl

from cacheplan.logs.open.lines import Block, job_for, lines_of, without_comments
from cacheplan.logs.open.wrappers import Wrapper, unwrapped
from cacheplan.logs.parse.columns import SIZES, Columns, is_header, known_names
from cacheplan.logs.parse.heading_units import unit_of
from cacheplan.logs.source import Job
from cacheplan.tables import (
    MOST_TITLE_ROWS,
    Layout,
    column_key,
    count_known,
    find_layout,
    unescape_formulas,
)

_QUOTED = r'"(?:[^"]|"")*"'
_SEPARATORS = "\t", "|", "::", ",", ";", " "  # the less likely to be part of a value, the earlier
_LONGEST_HEADER = 1 << 14
_IN_BRACKETS = re.compile(r'(?<=[^\W\d]) ?(?:\([^()"\t]{1,80}\)|\[[^\[\]"\t:]{1,80}\])')
_HIDDEN = {ord(mark): 0xE000 + ord(mark) for mark in ",;| "}  # private characters
_SHOWN = {hidden: mark for mark, hidden in _HIDDEN.items()}

_AS_WESTERN = "cacheplan-western"
_WESTERN = "bytes that are not UTF-8 were read as Windows-1252"
_MOST_LINES_IN_A_ROW = 20
_ROWS_TO_JUDGE_BY = 200
_WITH_DECIMAL_COMMA = r"^[1-9][0-9]{0,2}(?:\.[0-9]{3})*(?:,[0-9]+)?$"
_STAND_IN = "\x1f"  # for a separator of several characters

_DIRECTIVE = r"(?i)^\s*#Fields:(.*)"


def layout_of(lines: pl.DataFrame, chosen: Mapping[str, str], separator: str | None) -> Layout:
    """The separator and header of a table. Columns without a header are named by their numbers."""
    head = lines.head(MOST_TITLE_ROWS)
    numbers, texts = head["line"].to_list(), head["text"].str.head(_LONGEST_HEADER).to_list()
    layout = _find_layout(numbers, list(map(_with_remarks_whole, texts)), chosen, separator)
    return layout._replace(headings=[each.translate(_SHOWN) for each in layout.headings])


def _with_remarks_whole(text: str) -> str:
    """Hide the separators in the brackets of a header, such as `size (kB, packed)`."""
    if re.search(r"[0-9]{2}", _IN_BRACKETS.sub("", text)):
        return text
    return _IN_BRACKETS.sub(lambda remark: remark[0].translate(_HIDDEN), text)


def _find_layout(
    numbers: list[int], texts: list[str], chosen: Mapping[str, str], separator: str | None
) -> Layout:
    known = known_names(chosen)
    if not separator and (layout := _as_people_save(texts, known)):
        return layout._replace(header_line=numbers[layout.header_line - 1])
    separator = separator or _steadiest_separator(texts)
    keys = set(map(column_key, known))
    rows = [
        split_fields(text.lstrip("# ") if text[0] == "#" else text, separator) for text in texts
    ]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    ranks = [(count_known(row, keys) > 1, len(row) == width) for row in rows]
    if rows:
        at = ranks.index(max(ranks))
        shown = [heading.translate(_SHOWN) for heading in rows[at]]
        if is_header(shown, {}) or not any(re.search(r"^-?\d|\d\d", text) for text in rows[at]):
            return Layout(separator, rows[at], numbers[at], count_known(rows[at], keys))
        if not chosen.get("time", "1").isdecimal() and is_header(shown, chosen):
            return Layout(separator, rows[at], numbers[at], count_known(rows[at], keys))
    return Layout(separator, [str(n + 1) for n in range(max(map(len, rows), default=0))], 0, 0)


def _as_people_save(texts: list[str], known: list[str]) -> Layout | None:
    """A header of known names, perhaps under a title, or one whose separator is declared."""
    layout = find_layout("\n".join(texts) + "\n", known)
    declared = bool(texts) and texts[0].lower().lstrip('"').startswith("sep=")
    return layout if layout and (layout.matches > 1 or declared) else None


def _steadiest_separator(texts: list[str]) -> str:
    """The separator that most lines have equally often, outside quotes."""
    bare = [re.sub(_QUOTED, '""', text).strip(" ") for text in texts if not text.startswith("#")]

    def steadiness(separator: str) -> tuple[bool, bool, int]:
        counts = Counter(len(split_fields(text, separator)) for text in bare)
        width, lines = counts.most_common(1)[0] if counts else (1, 0)
        # One mark in a line of many words is a part of some value.
        incidental = separator in (",", ";", "::") and width == 2 and bare[0].count(" ") > 2
        steady = width > 1 and not incidental and lines >= 0.8 * len(bare)
        return steady, width > 1 and not incidental, 0 if steady else lines

    return max(_SEPARATORS, key=steadiness)


def split_fields(text: str, separator: str) -> list[str]:
    mark = r"[ \t]+" if separator == " " else re.escape(separator)
    text = text.strip() if separator == " " else text
    if '"' not in text:
        return [field.strip() for field in re.split(mark, text)]
    fields = re.findall(rf"( *{_QUOTED}|.*?)(?: *?{mark})", text + separator)
    return [field.strip().removeprefix('"').removesuffix('"') for field in fields]


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


@dataclass(frozen=True)
class RowParser:
    """Reads the rows of a table whose layout is known."""

    layout: Layout
    roles: Mapping[str, int]
    time_parts: Sequence[int] = ()

    def __call__(self, lines: pl.DataFrame) -> pl.DataFrame:
        written = self.layout.separator
        if len(written) == 1:
            return self._parse(lines, written)
        text = pl.col("text").str.replace_all(written, _STAND_IN, literal=True)
        rows = self._parse(lines.with_columns(text), _STAND_IN)
        return rows.with_columns(pl.col(pl.String).str.replace_many([_STAND_IN], [written]))

    def _parse(self, lines: pl.DataFrame, separator: str) -> pl.DataFrame:
        width = len(self.layout.headings)
        lines = lines.filter(
            pl.col("line") > self.layout.header_line,
            pl.col("text").str.strip_chars_start(f'{separator} "') != "",
            ~pl.col("text").str.contains(f"^#(?:[^{_escaped(separator)}]*$| )"),
        )
        quotes = lines["text"].str.contains('"', literal=True).any()
        if quotes:
            lines = _with_continuations(lines, separator, width)
        parts = _split(lines["text"], separator, quotes)

        def field_at(at: int) -> pl.Series:
            return _tidied(parts.list.get(at, null_on_oob=True), separator, quotes)

        fields = {role: field_at(at) for role, at in self.roles.items()}
        if len(self.time_parts) > 1:
            fields["time"] = reduce(lambda a, b: a + " " + b, map(field_at, self.time_parts))
        sound = parts.list.len() <= width
        if not sound.all():
            sound |= parts.list.slice(width).list.join("").str.strip_chars(f'{separator} "') == ""
        if quotes:
            for at in self.roles.values():
                field = parts.list.get(at, null_on_oob=True).str.strip_chars(f"{separator} ")
                sound &= field.str.contains(f'(?s)^(?:{_QUOTED}|[^"].*|)$').fill_null(True)
        for role in fields.keys() & {*SIZES, "count"} if self.layout.decimal_mark == "," else ():
            fields[role] = fields[role].str.replace_all(r"\.([0-9]{3})\b", "${1}")
        heading = self.layout.headings[self.roles["time"]]
        if self.layout.decimal_mark == "," and unit_of(heading, "time"):
            time = fields["time"]
            plain = time.str.replace_all(".", "", literal=True).str.replace(",", ".")
            fields["time"] = plain.zip_with(time.str.contains(_WITH_DECIMAL_COMMA), time)
        rows = lines.with_columns(**{role: pl.when(sound).then(f) for role, f in fields.items()})
        # Files joined end to end repeat their header.
        return rows.filter(pl.col("time").ne_missing(heading)) if self.layout.header_line else rows


def table_jobs(
    layout: Layout, head: pl.DataFrame, columns: Columns, wrappers: Sequence[Wrapper]
) -> Callable[[Block], Iterator[Job]]:
    """The maker of a table's jobs. `head` is the table's first lines."""
    roles = columns.roles(layout.headings, _sample(layout, head))
    first = "" if layout.header_line or head.is_empty() else head["text"][0]
    parser = RowParser(
        layout, roles, _parts_of_time(split_fields(first, layout.separator), roles["time"])
    )

    def jobs(block: Block) -> Iterator[Job]:
        if (data := as_utf8(block.data)) != block.data and _WESTERN not in columns.warnings:
            columns.warnings.append(_WESTERN)
        yield job_for(block._replace(data=data), lambda lines: parser(unwrapped(lines, wrappers)))

    return jobs


def _sample(layout: Layout, lines: pl.DataFrame) -> list[list[str]]:
    """The values of each column in the first rows."""
    text = lines.filter(pl.col("line") > layout.header_line)["text"].head(_ROWS_TO_JUDGE_BY)
    rows = [split_fields(row, layout.separator) for row in text.str.head(_LONGEST_HEADER)]
    return [
        [row[at] if at < len(row) else "" for row in rows] for at in range(len(layout.headings))
    ]


def _parts_of_time(row: list[str], at: int) -> range:
    """The columns that make up the time, which may be a day, a time of day and a zone."""

    def fits(place: int, pattern: str) -> bool:
        return 0 <= place < len(row) and re.fullmatch(pattern, row[place].strip("[]")) is not None

    day, clock = r"\d+[-/.]\w+[-/.]\d+", r"\d\d?:\d\d\S*"
    first = at - (fits(at, clock) and fits(at - 1, day))
    last = at + (fits(at, day) and fits(at + 1, clock))
    last += fits(last, r".*:\d\d\S*") and fits(last + 1, r"[+-]\d\d:?[0134][05]|[AP]M")
    return range(first, last + 1)


def as_utf8(data: bytes) -> bytes:
    return data if data.isascii() else data.decode(errors=_AS_WESTERN).encode()


def _escaped(separator: str) -> str:
    return f"\\U{ord(separator):08x}"


def _split(text: pl.Series, separator: str, quotes: bool) -> pl.Series:
    """Split lines into fields. Where there are quotes, each keeps them and its separator."""
    if separator == " ":
        text = text.str.strip_chars().str.replace_all(r"[ \t]{2,}|\t", " ")
    if not quotes:
        return text.str.split(separator)
    mark = _escaped(separator)
    padding = "" if separator == " " else " *"
    return (text + separator).str.extract_all(f"(?:{padding}{_QUOTED}{padding}|[^{mark}]*){mark}")


def _tidied(field: pl.Series, separator: str, quotes: bool) -> pl.Series:
    if not quotes:
        return unescape_formulas(field.str.strip_chars())
    field = field.str.strip_suffix(separator).str.strip_chars()
    inner = field.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"')
    return unescape_formulas(inner.str.strip_chars().zip_with(field.str.starts_with('"'), field))


def _with_continuations(lines: pl.DataFrame, separator: str, width: int) -> pl.DataFrame:
    """Join the lines of a row that has a line break within quotes, if they make one sound row."""
    text, mark = lines["text"], _escaped(separator)
    odd = (text.str.count_matches('"', literal=True) % 2 == 1).arg_true().to_list()
    field = f'(?:{_QUOTED}|[^"\n{mark}]*)'
    whole_row = re.compile(f"{field}(?:{mark}{field}){{{width - 1}}}")
    joined: dict[int, str | None] = {}
    for begin, end in pairwise(odd):
        if begin not in joined and end - begin < _MOST_LINES_IN_A_ROW:
            row = "\n".join(text[begin : end + 1])
            if whole_row.fullmatch(row):
                joined |= {begin: row} | dict.fromkeys(range(begin + 1, end + 1))
    if not joined:
        return lines
    return lines.with_columns(text.scatter(list(joined), list(joined.values()))).drop_nulls("text")


def first_directive(lines: pl.DataFrame) -> str | None:
    """The names in the first `#Fields:` line."""
    directives = lines["text"].str.extract(_DIRECTIVE).drop_nulls()
    return directives[0] if len(directives) else None


class W3cJobs:
    """Makes the jobs of a W3C log, in which each `#Fields:` line names the columns after it."""

    def __init__(self, columns: Columns, wrappers: Sequence[Wrapper]) -> None:
        self._columns, self._wrappers = columns, wrappers
        self._names: list[str] = []
        self._roles: dict[str, int] = {}

    def __call__(self, block: Block) -> Iterator[Job]:
        start = block.first_line
        if b"#" in block.data:
            lines = unwrapped(lines_of(block), self._wrappers)
            directives = lines.select("line", pl.col("text").str.extract(_DIRECTIVE)).drop_nulls()
            for line, text in directives.rows():
                if text.split() != self._names:
                    earlier = lines.filter(pl.col("line").is_between(start, line))
                    yield partial(_w3c_rows, self._names, self._roles, earlier)
                    start, self._names = line, text.split()
                    later = lines.filter(pl.col("line") > line).head(_ROWS_TO_JUDGE_BY)
                    later = without_comments(later)
                    sample = _sample(_w3c_layout(self._names, later), later)
                    self._roles = self._columns.roles(self._names, sample)
        names, roles = self._names, self._roles

        def parse(lines: pl.DataFrame) -> pl.DataFrame:
            later = unwrapped(lines, self._wrappers).filter(pl.col("line") >= start)
            return _w3c_rows(names, roles, later)

        yield job_for(block, parse)


def _w3c_layout(names: list[str], lines: pl.DataFrame) -> Layout:
    tabs = lines["text"].str.contains("\t", literal=True).sum() * 2 > len(lines)
    return Layout("\t" if tabs else " ", names, 0, 0)


def _w3c_rows(names: list[str], roles: dict[str, int], lines: pl.DataFrame) -> pl.DataFrame:
    lines = without_comments(lines)
    return RowParser(_w3c_layout(names, lines), roles)(lines) if roles else lines
