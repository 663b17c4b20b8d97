"""URL patterns with their own time to live (TTL), longest age and weight."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np
import polars as pl

from cacheplan.base import MAX_SECONDS, InputError, Ints, format_duration, warn_of_input
from cacheplan.logs import HOST_ENDING, canonical_host, hosts_of, targets_of
from cacheplan.tables import TOTAL, Rows, Table, table_from

MOST_RULES = 1_000

_MOST_STARS = 6  # a server's regular expressions backtrack
_LONGEST_PATTERN = 1_000
_COLUMNS = ("pattern", "ttl", "longest_age", "weight")
_HOST_WITHOUT_SCHEME = r"(?://)?([\w*-]+(?:\.[\w-]+)+(?::\d+)?/.*)"
_ORIGIN = r"^[A-Za-z][A-Za-z0-9+.\-]*://([^/]*)"
_REGEX_SIGNS = re.compile(r"^[\^~]|\\|\.[*+]$|/\.[*+]|\$$|\(.*\|.*\)|\{.*,.*\}")


@dataclass(frozen=True)
class UrlRule:
    """Only `*` is special in a pattern. Times are in seconds; None takes the default."""

    pattern: str
    ttl: float | None = None
    longest_age: float | None = None
    weight: float = 1.0  # how much the age counts; 0 for a file that never changes
    leave_alone: bool = False  # no policy touches these URLs

    def __post_init__(self) -> None:
        _check_pattern(self.pattern)
        for name, seconds in (("ttl", self.ttl), ("longest_age", self.longest_age)):
            if seconds is not None and not 0 <= seconds <= MAX_SECONDS:
                raise InputError(f"{name} is {seconds:g} s; give a duration from 0 to 3650d")
        if not 0 <= self.weight < math.inf:
            raise InputError(f"weight is {self.weight:g}; give a finite number, 0 or more")
        if self.ttl is not None and self.longest_age is not None and self.longest_age < self.ttl:
            raise InputError(
                f"longest_age ({format_duration(self.longest_age)}) is shorter than ttl "
                f"({format_duration(self.ttl)}); raise it, or leave it empty"
            )

    @property
    def host_regex(self) -> str | None:
        """A regular expression for a Host header in lower case, if the pattern names a host."""
        origin = re.match(_ORIGIN, self.pattern)
        return f"^{_regex(canonical_host(origin[1]), '.*')}{HOST_ENDING}$" if origin else None

    @property
    def url_regex(self) -> str:
        """A regular expression for the path and query. Without a `?`, any query matches."""
        path = re.sub(_ORIGIN, "", self.pattern) or "*"
        if "?" in path:
            return f"^{_regex(path, '.*')}$"
        return rf"^{_regex(path, '[^?]*')}(\?|$)"


def read_rules(source: str | PathLike[str] | Rows) -> tuple[UrlRule, ...]:
    """Read URL rules from a file or from rows: `pattern, [ttl], [longest_age], [weight]`."""
    table = _without_total(table_from(source, "rules", _COLUMNS[:1], _COLUMNS[1:]))
    if not 0 < len(table) <= MOST_RULES:
        raise InputError(f"{table.source}: {len(table):,} rules; give from 1 to {MOST_RULES:,}")
    if not set(_COLUMNS[1:]) & set(table.frame.columns):
        raise InputError(f"{table.source}: add a column 'ttl', 'longest_age' or 'weight'")
    columns = (
        table.unique_names("pattern"),
        _durations(table, "ttl"),
        _durations(table, "longest_age"),
        table.numbers("weight", 1.0).tolist(),
    )
    rules = []
    for row, (pattern, ttl, longest_age, weight) in enumerate(zip(*columns, strict=True)):
        try:
            rules.append(UrlRule(pattern.strip(), ttl, longest_age, weight))
        except InputError as error:
            table.fail(row, str(error))
    return tuple(rules)


def first_match(rules: Sequence[UrlRule], names: pl.Series, host: str | None) -> Ints:
    """For each content name, the position of its first matching rule, or `len(rules)`.

    A name that is only a path belongs to `host`, which is the `Catalog`'s.
    """
    found = np.full(len(names), len(rules), np.int32)
    if not rules:
        return found
    targets, hosts = targets_of(names), hosts_of(names).fill_null(host or "")
    for position, rule in reversed(list(enumerate(rules))):
        matches = targets.str.contains(rule.url_regex)
        if rule.host_regex:
            matches &= hosts.str.contains(rule.host_regex)
        found[matches.to_numpy()] = position
    return found


def unused_rules(
    rules: Sequence[UrlRule], found: Ints, names: pl.Series, host: str | None
) -> list[str]:
    """A warning for each rule that is no content's first match. `found` is from `first_match`."""
    matches = np.bincount(found, minlength=len(rules))
    unused = [rule for rule, count in zip(rules, matches, strict=False) if not count]
    without_hosts = bool(unused) and not host and hosts_of(names).null_count() == len(names)
    return [
        f"the rule {rule.pattern!r} applies to no content: {_why_unused(rule, without_hosts)}"
        for rule in unused
    ]


def _why_unused(rule: UrlRule, logs_lack_hosts: bool) -> str:
    if rule.host_regex and logs_lack_hosts:
        return (
            "it names a host and the logs do not, although a server would obey it; write the "
            "pattern as a path, or log the host and name it with --column host=NAME"
        )
    if bare := re.match(_HOST_WITHOUT_SCHEME, rule.pattern):
        return f"if it starts with a host, write it as https://{bare[1]}"
    return "none matches it, or an earlier rule takes them all"


def _without_total(table: Table) -> Table:
    """Leave out a spreadsheet's last row of sums, which would pass for one more rule."""
    last = len(table) - 1
    if last > 0 and re.fullmatch(rf"(?i) *({TOTAL}):? *", name := table.names("pattern")[last]):
        warn_of_input(f"{table.place(last)}: {name!r} is a row of sums, not a rule, and is ignored")
        return table.take(range(last))
    return table


def _durations(table: Table, column: str) -> list[float | None]:
    seconds = table.durations(column, optional=True)
    return [None if np.isnan(value) else value for value in seconds.tolist()]


def _check_pattern(pattern: str) -> None:
    if not pattern or len(pattern) > _LONGEST_PATTERN or pattern.count("*") > _MOST_STARS:
        raise InputError(
            f"pattern is {pattern[:80]!r}; give 1 to {_LONGEST_PATTERN:,} characters, with at "
            f"most {_MOST_STARS} stars"
        )
    if not pattern.isprintable():
        raise InputError(f"pattern {pattern!r} holds a control character; remove it")
    if _REGEX_SIGNS.search(pattern):
        raise InputError(
            f"pattern {pattern!r} looks like a regular expression, and only * is special here; "
            "write a row for each choice, as in /static/* or *.jpg"
        )


def _regex(glob: str, star: str) -> str:
    """Turn a glob into a regular expression that is safe in a quoted string of any config."""

    def literal(text: str) -> str:
        return re.sub(r"[ -,.:-@\[-^`{-~]", lambda mark: rf"\x{ord(mark[0]):02x}", text)

    return star.join(map(literal, glob.split("*")))
