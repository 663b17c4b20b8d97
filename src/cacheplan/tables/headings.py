"""Find a table's header, match its headings to the wanted columns, and warn of the others."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from cacheplan.base import InputError, warn_of_input

# One slip away from `count` or `deadline`, yet meant as written.
_OTHER_WORDS = frozenset({"county", "court", "mount", "headline", "dateline"})
_MOST_HEADINGS_SHOWN = 12


class Alias(str):
    """An optional column name for which a near miss among the headings is not an error."""


def column_key(heading: str) -> str:
    """What is left of a heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading).casefold())


def match_columns(
    headings: Sequence[str], required: Sequence[str], optional: Sequence[str], where: str
) -> dict[str, int]:
    """The position in `headings` of each wanted column that is there."""
    keys = [column_key(heading) for heading in headings]
    wanted = {column_key(name): name for name in (*required, *optional)}
    spare = [heading for heading, key in zip(headings, keys, strict=True) if key not in wanted]
    positions = {}
    for key, name in wanted.items():
        places = [place for place, found in enumerate(keys) if found == key]
        if len(places) > 1:
            raise InputError(
                f"{where}: columns {places[0] + 1} and {places[1] + 1} are both {name!r}; "
                "remove or rename one"
            )
        if places:
            positions[name] = places[0]
        elif isinstance(name, Alias):
            continue
        elif slip := next((heading for heading in spare if is_misspelling(heading, key)), None):
            hint = "" if name in required else ", or to something else to have it ignored"
            raise InputError(f"{where}: column {slip!r} is not {name!r}; rename it to that{hint}")
        elif name in required:
            raise InputError(f"{where}: {no_column(name, headings)}")
    return positions


def unmatched(headings: Sequence[str], positions: dict[str, int]) -> tuple[str, ...]:
    """The headings that `match_columns` had no use for."""
    used = set(positions.values())
    return tuple(heading for place, heading in enumerate(headings) if place not in used)


def no_column(name: str, headings: Sequence[str]) -> str:
    """The message for a column that is not among `headings`."""
    found = ", ".join(repr(heading[:40]) for heading in headings[:_MOST_HEADINGS_SHOWN] if heading)
    return f"no column {name!r} among {found}; add or rename one"


def is_misspelling(heading: str, key: str) -> bool:
    """Whether `heading` is `key` with a typing slip, or with a remark such as `(MB)`."""
    written = column_key(re.split(r"[(\[]", heading)[0])
    allowed = 2 if len(key) >= 8 else 1
    return written not in _OTHER_WORDS and _within_edits(written, key, allowed)


def _within_edits(one: str, other: str, edits: int) -> bool:
    """Whether so many edits turn one into the other: letters added, dropped, changed or swapped."""
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if not (one and other and edits):
        return max(len(one), len(other)) <= edits
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return any(_within_edits(*rest, edits - 1) for rest in rests)


# What people call each optional column when they have not looked it up.
_OTHER_NAMES = {
    "count": "demand hits requests weight views volume frequency quantity qty number num n rate",
    "staleness": "profile freshness class kind type category ttl maxage",
    "deadline": "due dueslot until end endslot lastslot latest",
    "release_slot": "release released releasetime releasedate launch available availablefrom",
    "last_slot": "to end endslot until last toslot",
    "cell": "cells site pop server edge node",
    "cells": "cell site sites pop pops where region",
    "cache_capacity": "cache capacity storage cachesize disk",
    "backhaul_capacity": "backhaul bandwidth link uplink",
    "update_price": "fetchprice fillprice updatecost fetchcost price tariff",
    "cloud_price": "missprice originprice cloudcost misscost egress price tariff",
    "ttl": "maxage lifetime expires",
    "longest_age": "maxage longest",
    "duration": "over length lasts span window",
}
_MOST_NAMED = 12


def warn_of_ignored(source: str, ignored: Sequence[str], absent: Collection[str]) -> None:
    """Warn of the columns that nothing reads, and say which `absent` one each may stand for."""
    unexplained = []
    for heading in filter(None, dict.fromkeys(ignored)):
        if meant := [repr(name) for name in absent if _may_mean(column_key(heading), name)]:
            warn_of_input(
                f"{source}: column {heading[:40]!r} is ignored; "
                f"if it means {' or '.join(meant)}, rename it to that"
            )
        else:
            unexplained.append(repr(heading[:40]))
    if unexplained:
        names = ", ".join(unexplained[:_MOST_NAMED])
        if (more := len(unexplained) - _MOST_NAMED) > 0:
            names += f" and {more:,} more"
        subject = f"column {names} is" if len(unexplained) == 1 else f"columns {names} are"
        warn_of_input(f"{source}: {subject} ignored")


def _may_mean(key: str, name: str) -> bool:
    if name not in _OTHER_NAMES:
        return False
    return key in _OTHER_NAMES[name].split() or key.endswith(column_key(name))


MOST_TITLE_ROWS = 100
_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*[\r\n]', re.IGNORECASE | re.ASCII)


class Layout(NamedTuple):
    """Where a delimited file has its header, and what separates its fields."""

    separator: str
    headings: list[str]
    header_line: int  # from 1; the rows start on the next line
    matches: int  # how many known columns the header names

    @property
    def decimal_mark(self) -> str:
        """The usual decimal mark: spreadsheets separate by semicolons where it is a comma."""
        return "," if self.separator == ";" else "."


def find_layout(head: str, known: Collection[str]) -> Layout | None:
    """The earliest of the lines in `head` that name the most `known` columns.

    Where no line names any, it is the widest line. None if `head` is blank.
    """
    declared = _DECLARED.match(head)
    keys = {column_key(name) for name in known}
    layouts = [
        Layout(separator, fields, line, count_known(fields, keys))
        for separator in (declared[1] if declared else _SEPARATORS)
        for line, fields in _first_rows(head, separator)
        if any(fields)
    ]

    def rank(layout: Layout) -> tuple[int, int, int]:
        width = len(layout.headings)
        return layout.matches, -layout.header_line if layout.matches else width, width

    return max(layouts, key=rank, default=None)


def count_known(fields: Iterable[str], keys: set[str]) -> int:
    """How many columns `fields` names, of those whose `column_key` is in `keys`."""
    return len(keys.intersection(map(column_key, fields)))


def _first_rows(head: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it ends on."""
    lines = list(islice(io.StringIO(head, newline=""), MOST_TITLE_ROWS))
    for number in range(len(lines)):
        # Starting afresh on each line keeps a stray quote in a title from hiding the header.
        reader = csv.reader(lines[number:], delimiter=separator, skipinitialspace=True)
        try:
            fields = next(reader)
        except csv.Error:
            continue
        yield number + reader.line_num, [field.strip() for field in fields]
