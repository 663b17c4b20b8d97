"""Match a table's headings to the columns that are wanted."""

import re
import unicodedata
from collections.abc import Sequence

from cacheplan.base import InputError

# One slip away from `count` or `deadline`, yet meant as written.
_OTHER_WORDS = frozenset({"county", "court", "mount", "headline", "dateline"})
_MOST_HEADINGS_SHOWN = 12


class Alias(str):
    """One of many names that a column may go by. Most are absent, so a near miss is no slip."""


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
        elif slip := next((heading for heading in spare if is_slip(heading, key)), None):
            mend = "" if name in required else ", or to something else to have it ignored"
            raise InputError(f"{where}: column {slip!r} is not {name!r}; rename it to that{mend}")
        elif name in required:
            raise InputError(f"{where}: {no_column(name, headings)}")
    return positions


def unmatched(headings: Sequence[str], positions: dict[str, int]) -> tuple[str, ...]:
    """The headings that `match_columns` had no use for."""
    used = set(positions.values())
    return tuple(heading for place, heading in enumerate(headings) if place not in used)


def no_column(name: str, headings: Sequence[str]) -> str:
    found = ", ".join(repr(heading[:40]) for heading in headings[:_MOST_HEADINGS_SHOWN] if heading)
    return f"no column {name!r} among {found}; add or rename one"


def is_slip(heading: str, key: str) -> bool:
    """Whether `heading` is `key` with a typing slip, or with a remark such as `(MB)`."""
    written = column_key(re.split(r"[(\[]", heading)[0])
    allowed = 2 if len(key) >= 8 else 1
    return written not in _OTHER_WORDS and _within_edits(written, key, allowed)


def _within_edits(one: str, other: str, edits: int) -> bool:
    """An edit adds, drops or changes a letter, or swaps two neighbours."""
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if not (one and other and edits):
        return max(len(one), len(other)) <= edits
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return any(_within_edits(*rest, edits - 1) for rest in rests)
