"""The options that say which logs to read, how to read them, and where cells come from.

`--help` imports this module, so whatever needs Polars is imported where it is used.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from cacheplan.base import (
    InputError,
    Option,
    check_outputs,
    did_you_mean,
    flag_of,
    parse_share,
    parse_size,
)

if TYPE_CHECKING:
    import polars as pl

PathLike = str | os.PathLike[str]
# A path, several paths, or a Polars or pandas data frame.
LogSource = Any

# The parsers' own lists come with Polars, so `--help` has these. A test holds them equal.
ROLE_NAMES = (
    "time", "content", "object_size", "size", "status", "method", "client", "host", "query", "cell",
    "count", "cache_status", "age", "cache_control", "ttl", "subrequest",
)  # fmt: skip
VENDOR_NAMES = (
    "squid", "alb", "elb", "s3", "cloudfront-realtime", "haproxy", "envoy", "fastly-v1", "bunny",
    "nginx-proxy-manager", "twitter", "movielens",
)  # fmt: skip

# Each format, with other names that it goes by.
FORMATS = {
    "combined": ("common", "clf", "apache", "nginx", "ncsa", "varnishncsa", "ingress-nginx"),
    "w3c": ("cloudfront", "iis"),
    "jsonl": ("json", "ndjson"),
    "pairs": ("logfmt", "ltsv"),
    "table": ("csv", "tsv", "xlsx"),
    "parquet": (),
    "text": ("txt",),
    "oracle-general": ("oraclegeneral", "oracle"),
    "lcs": (),
    **dict.fromkeys(VENDOR_NAMES, ()),
}


_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_METRES_PER_UNIT = {None: 1.0, "m": 1.0, "km": 1000.0}
_LAYOUT, _REQUESTS, _CELLS = "Reading the logs", "Choosing and naming requests", "Finding cells"


def as_list(value: Any) -> list[Any]:
    """The values of an argument that may be one value or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _switch(given: object, flag: str) -> bool:
    return bool(given)


def _text(given: object, flag: str) -> str:
    return str(given)


def _globs(given: object, flag: str) -> tuple[str, ...]:
    return tuple(as_list(given))


def as_path(given: object, flag: str) -> Path:
    """The path that an argument gives."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{flag} is of type {type(given).__name__}; give the path of a file")
    return Path(given)


def _format(given: object, flag: str) -> str:
    from cacheplan.logs.parse.templates import is_format_string

    text = str(given)
    if is_format_string(text):
        return text
    for known, other_names in FORMATS.items():
        if text.lower() in (known, *other_names):
            return known
    hint = did_you_mean(text, FORMATS)
    raise InputError(
        f"{flag} is {text!r}{hint}; use one of {', '.join(FORMATS)}, or a server's format string, "
        "in single quotes so that the shell keeps each $"
    )


def _separator(given: object, flag: str, log_format: str | None) -> str:
    if log_format not in (None, "table"):
        raise InputError(f"{flag} is for tables; leave it out, or leave out --format")
    text = str(given)
    separator = _SEPARATORS.get(text.lower(), text)
    if not separator or re.search(r'["\r\n0-9A-Za-z]', separator):
        raise InputError(f"{flag} is {text!r}; give marks such as ';' or '::', or tab or space")
    return separator


def _columns(given: object, flag: str) -> dict[str, str]:
    if isinstance(given, Mapping):
        given = [f"{role}={'' if name is None else name}" for role, name in given.items()]
    columns = {}
    for text in map(str, as_list(given)):
        role, equals, name = text.partition("=")
        role = role.strip().lower()
        role = {"cells": "cell", "url": "content", "bytes": "size"}.get(role, role)
        if not equals or role not in ROLE_NAMES:
            roles = ", ".join(ROLE_NAMES)
            raise InputError(f"{flag} is {text!r}; write ROLE=NAME, with one of {roles}")
        columns[role] = name.strip()
    return columns


def _zone(given: object, flag: str) -> str:
    from cacheplan.base import checked_zone

    return checked_zone(str(given))


def _time(given: object, flag: str, zone: str | None) -> float:
    from cacheplan.base import parse_time

    return parse_time(str(given), flag, zone)


def _sample(given: object, flag: str) -> float:
    share = parse_share(str(given), flag)
    if not 0 < share <= 1:
        raise InputError(f"{flag} is {str(given)!r}; give more than 0, and a share up to 100%")
    return share


def _default_size(given: object, flag: str) -> float:
    if size := parse_size(str(given), flag):
        return size
    raise InputError(f"{flag} is {str(given)!r}; give more than 0")


def _metres(given: object, flag: str) -> float:
    text = str(given)
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(k?m)?", text.strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"{flag} is {text!r}; write a distance above 0, such as 150m or 1.2km")
    return float(found[1]) * _METRES_PER_UNIT[found[2]]


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """Which logs to read, which of their rows to keep, and where cells come from.

    None leaves a setting to be detected, or to its default. Times are in epoch seconds.
    """

    paths: Sequence[Path]
    frame: "pl.LazyFrame | None" = None  # in place of paths
    for_cache_log: bool = True  # whether to read ages, lifetimes and the bytes of each body

    format: Annotated[
        str | None,  # a key of `FORMATS`, or a server's format string
        Option(
            _LAYOUT,
            "FORMAT",
            "The server's own format string, as in nginx's log_format or Apache's LogFormat, or "
            f"one of {', '.join(FORMATS)}. [default: detected]",
            _format,
        ),
    ] = None
    separator: Annotated[
        str | None,
        Option(
            _LAYOUT,
            "MARK",
            "What separates a table's columns: ';', '::', tab or space. [default: detected]",
            _separator,
            needs="format",
        ),
    ] = None
    columns: Annotated[
        Mapping[str, str],  # the log's name for each role
        Option(
            _LAYOUT,
            "ROLE=NAME",
            f"The column, by name or number, for one of {', '.join(ROLE_NAMES)}. Repeatable.",
            _columns,
            takes=list,
            keyword="column",
        ),
    ] = field(default_factory=dict)
    time_format: Annotated[
        str | None,
        Option(
            _LAYOUT,
            "FORMAT",
            "s, ms, us, ns, excel, or a strftime pattern. [default: detected]",
            _text,
        ),
    ] = None
    timezone: Annotated[
        str | None,
        Option(_LAYOUT, "ZONE", "The zone of the times that name none. [default: UTC]", _zone),
    ] = None
    default_size: Annotated[
        float | None,
        Option(
            _LAYOUT,
            "SIZE",
            "The size of the contents that show none. [default: skip them]",
            _default_size,
        ),
    ] = None
    rejected: Annotated[
        Path | None,
        Option(
            _LAYOUT,
            "FILE",
            "List each skipped row's file, line and reason in this CSV.",
            as_path,
            takes=Path,
        ),
    ] = None

    since: Annotated[
        float | None,
        Option(
            _REQUESTS,
            "TIME",
            "Keep requests from this time on: 2026-12-20T06:00.",
            _time,
            needs="timezone",
        ),
    ] = None
    until: Annotated[
        float | None,
        Option(_REQUESTS, "TIME", "Keep requests before this time.", _time, needs="timezone"),
    ] = None
    sample: Annotated[
        float,
        Option(
            _REQUESTS, "SHARE", "Keep this share of the contents, and of the capacities.", _sample
        ),
    ] = 1.0
    drop_query: Annotated[
        bool,
        Option(_REQUESTS, None, "Treat /page?a=1 and /page?a=2 as /page.", _switch, takes=bool),
    ] = False
    ignore_param: Annotated[
        Sequence[str],
        Option(
            _REQUESTS,
            "GLOB",
            "Leave this query parameter out of the names: 'utm_*'. Repeatable.",
            _globs,
            takes=list,
        ),
    ] = ()

    cell_per_log: Annotated[
        bool, Option(_CELLS, None, "One cell for each server's log.", _switch, takes=bool)
    ] = False
    coverage: Annotated[
        Path | None,
        Option(
            _CELLS,
            "TABLE",
            "Cells by client: a 'client, cells' table; CIDR ranges work.",
            as_path,
            takes=Path,
        ),
    ] = None
    sites: Annotated[
        Path | None,
        Option(
            _CELLS,
            "TABLE",
            "Cells by distance: 'cell, latitude, longitude' of each site.",
            as_path,
            takes=Path,
        ),
    ] = None
    clients: Annotated[
        Path | None,
        Option(
            _CELLS, "TABLE", "With --sites: '[client], latitude, longitude'.", as_path, takes=Path
        ),
    ] = None
    radius: Annotated[
        float | None,  # in metres
        Option(_CELLS, "DISTANCE", "With --sites: how far a site reaches, such as 150m.", _metres),
    ] = None

    def spare_inputs(self, logs: Iterable[Path] = (), /, **tables: object) -> None:
        """Refuse to list the rejected rows over one of `logs`, or over any table that is read.

        `tables` are the call's other tables, by keyword.
        """
        tables |= {"coverage": self.coverage, "sites": self.sites, "clients": self.clients}
        inputs = [(flag_of(keyword), table) for keyword, table in tables.items()]
        check_outputs([("--rejected", self.rejected)], [*inputs, *(("a log", log) for log in logs)])


class ReadKeywords(TypedDict, total=False):
    """What Python callers may give for each option of `ReadOptions`. None is the default."""

    format: str | None
    separator: str | None
    column: Mapping[str, str | int] | str | Iterable[str] | None
    time_format: str | None
    timezone: str | None
    default_size: str | float | None  # a number is bytes
    rejected: PathLike | None
    since: str | float | date | None  # a number is epoch seconds
    until: str | float | date | None
    sample: str | float | None
    drop_query: bool
    ignore_param: str | Iterable[str] | None
    cell_per_log: bool
    coverage: PathLike | None
    sites: PathLike | None
    clients: PathLike | None
    radius: str | float | None  # a number is metres
