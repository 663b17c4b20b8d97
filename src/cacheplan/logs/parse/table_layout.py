"""The separator of a delimited log, and its header if it has one."""

import re
from collections import Counter
from collections.abc import Mapping

import polars as pl

from cacheplan.logs.parse.columns import is_header, known_names
from cacheplan.tables import MOST_TITLE_ROWS, Layout, column_key, count_known, find_layout

QUOTED = r'"(?:[^"]|"")*"'
_SEPARATORS = "\t", "|", "::", ",", ";", " "  # the less likely to be part of a value, the earlier
_LONGEST_HEADER = 1 << 14


def layout_of(lines: pl.DataFrame, chosen: Mapping[str, str], separator: str | None) -> Layout:
    """Without a header, the columns are named by their numbers, and `header_line` is 0."""
    head = lines.head(MOST_TITLE_ROWS)
    numbers, texts = head["line"].to_list(), head["text"].str.head(_LONGEST_HEADER).to_list()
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
        if is_header(rows[at], {}) or not any(re.search(r"^-?\d|\d\d", text) for text in rows[at]):
            return Layout(separator, rows[at], numbers[at], count_known(rows[at], keys))
        if not chosen.get("time", "1").isdecimal() and is_header(rows[at], chosen):
            return Layout(separator, rows[at], numbers[at], count_known(rows[at], keys))
    return Layout(separator, [str(n + 1) for n in range(max(map(len, rows), default=0))], 0, 0)


def _as_people_save(texts: list[str], known: list[str]) -> Layout | None:
    """A header of known names, perhaps under a title, or one whose separator is declared."""
    layout = find_layout("\n".join(texts) + "\n", known)
    declared = bool(texts) and texts[0].lower().lstrip('"').startswith("sep=")
    return layout if layout and (layout.matches > 1 or declared) else None


def _steadiest_separator(texts: list[str]) -> str:
    """The one that most lines have equally often, outside quotes."""
    bare = [re.sub(QUOTED, '""', text).strip(" ") for text in texts if not text.startswith("#")]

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
    fields = re.findall(rf"( *{QUOTED}|.*?)(?: *?{mark})", text + separator)
    return [field.strip().removeprefix('"').removesuffix('"') for field in fields]
