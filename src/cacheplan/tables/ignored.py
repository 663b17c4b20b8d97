"""Warnings about the columns of a table that nothing reads."""

from collections.abc import Collection, Sequence

from cacheplan.base import warn_of_input
from cacheplan.tables.columns import column_key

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
    """`absent` are the columns that the table could have had, and has not."""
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
