"""Sort URLs into the sections of a site, and describe a set of them by a few patterns."""

from functools import cached_property

import numpy as np
import polars as pl

from cacheplan.base import Flags, Ints, Longs
from cacheplan.policies import can_be_pattern

_FOLDER = r"^((?:https?://[^/]*)?/[^/?]+/)"
_EXTENSION = r"(\.[A-Za-z][A-Za-z0-9]{0,4})$"
_MOST_PATTERNS = 200


class Sections:
    """A content's section is its first folder and its file type, as in `/img/*.jpg`."""

    def __init__(self, names: pl.Series) -> None:
        self.names = names

    @cached_property
    def paths(self) -> pl.Series:
        """Each name without its query."""
        return self.names.str.split_exact("?", 1).struct.field("field_0")

    @cached_property
    def numbers(self) -> Ints:
        """Each content's section. Those outside any folder go by file type alone."""
        folder, extension = self._parts
        return dense_numbers(folder.fill_null("") + extension.fill_null(""))

    def patterns(self, members: Flags, strangers: Flags) -> pl.Series:
        """For each member, the widest pattern that matches no stranger; or null."""
        folder, extension = self._parts
        found = pl.repeat(None, len(self.names), dtype=pl.String, eager=True)
        for literal, pattern in (
            (folder, folder + "*"),
            (folder + extension, folder + "*" + extension),
            (self.paths, self.paths),
        ):
            is_free = ~pattern.is_in(pattern.filter(strangers).drop_nulls().implode())
            usable = literal.filter(members).drop_nulls().unique()
            is_free &= literal.is_in(usable.filter(can_be_pattern(usable)).implode())
            found = found.fill_null(
                pattern.set(~(is_free.fill_null(False) & pl.Series(members)), None)
            )
        return found

    def described(self, members: Flags, strangers: Flags, requests: Longs) -> tuple[str, ...]:
        """Patterns for the members that match no stranger, the most asked for first."""
        frame = pl.DataFrame({"pattern": self.patterns(members, strangers), "requests": requests})
        totals = frame.drop_nulls().group_by("pattern").sum()
        busiest = totals.sort("requests", "pattern", descending=[True, False])
        return tuple(busiest["pattern"].head(_MOST_PATTERNS))

    @cached_property
    def _parts(self) -> tuple[pl.Series, pl.Series]:
        return self.paths.str.extract(_FOLDER), self.paths.str.extract(_EXTENSION)


def dense_numbers(values: pl.Series) -> Ints:
    """Number the distinct values from 0."""
    local = pl.Categorical(pl.Categories.random())
    return values.cast(pl.String).cast(local).to_physical().to_numpy().astype(np.int32)
