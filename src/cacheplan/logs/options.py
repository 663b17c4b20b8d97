"""Reading options, from the text of flags or from Python values, checked once for both."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Any, TypedDict, Unpack

from cacheplan.base import InputError, did_you_mean, parse_share, parse_size
from cacheplan.logs.clean.times import checked_zone, parse_time
from cacheplan.logs.parse.columns import ROLES
from cacheplan.logs.parse.format_strings import is_format_string
from cacheplan.logs.parse.frames import as_polars, is_frame
from cacheplan.logs.place.coverage_by_distance import parse_distance
from cacheplan.logs.settings import FORMATS, ReadOptions

PathLike = str | os.PathLike[str]
# A path, several paths, or a Polars or pandas data frame.
LogSource = Any

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


class ReadKeywords(TypedDict, total=False):
    """Each is the flag of the same name. None leaves it to its default."""

    coverage: PathLike | None
    cell_per_log: bool
    sites: PathLike | None
    clients: PathLike | None
    radius: str | float | None  # a number is metres
    since: str | float | date | None  # a number is epoch seconds
    until: str | float | date | None
    sample: str | float | None
    drop_query: bool
    ignore_param: str | Iterable[str] | None
    default_size: str | float | None  # a number is bytes
    format: str | None
    separator: str | None
    column: Mapping[str, str | int] | str | Iterable[str] | None
    time_format: str | None
    timezone: str | None
    rejected: PathLike | None


def read_options_of(source: LogSource, **options: Unpack[ReadKeywords]) -> ReadOptions:
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in options.keys() - ReadKeywords.__optional_keys__:
        hint = did_you_mean(name, ReadKeywords.__optional_keys__)
        raise TypeError(f"unexpected keyword argument {name!r}{hint}")

    def parsed(name: str, parse: Callable[[str, str], Any]) -> Any:
        return parse(str(given[name]), "--" + name.replace("_", "-")) if name in given else None

    zone = parsed("timezone", lambda text, _: checked_zone(text))
    since, until = (
        parsed(name, lambda text, flag: parse_time(text, flag, zone)) for name in ("since", "until")
    )
    if since is not None and until is not None and until <= since:
        raise InputError(
            f"--until {given['until']} is not after --since {given['since']}; swap them"
        )
    if "separator" in given and parsed("format", _format) not in (None, "table"):
        raise InputError("--separator is for tables; leave it out, or leave out --format")
    files = ("coverage", "sites", "clients", "rejected")
    paths: dict[str, Any] = {name: _path(given[name], name) for name in files if name in given}
    return ReadOptions(
        paths=[] if is_frame(source) else _log_paths(source),
        frame=as_polars(source) if is_frame(source) else None,
        format=parsed("format", _format),
        separator=parsed("separator", _separator),
        columns=dict(map(_role_and_name, _column_choices(given.get("column", ())))),
        time_format=given.get("time_format"),
        timezone=zone,
        since=since,
        until=until,
        sample=parsed("sample", _sample) or 1.0,
        drop_query=bool(given.get("drop_query")),
        ignore_param=tuple(_several(given.get("ignore_param", ()))),
        default_size=parsed("default_size", _default_size),
        cell_per_log=bool(given.get("cell_per_log")),
        radius=parsed("radius", parse_distance),
        **paths,
    )


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is of type {type(value).__name__}; give the path of a file")
    return Path(value)


def _log_paths(source: LogSource) -> list[Path]:
    paths = _several(source)
    if not paths or isinstance(source, Mapping):
        raise InputError("no logs are given; give a path, several paths or a data frame")
    return [_path(path, "a log") for path in paths]


def _sample(text: str, flag: str) -> float:
    share = parse_share(text, flag)
    if not 0 < share <= 1:
        raise InputError(f"{flag} is {text!r}; give more than 0, and a share up to 100%")
    return share


def _default_size(text: str, flag: str) -> float:
    if size := parse_size(text, flag):
        return size
    raise InputError(f"{flag} is {text!r}; give more than 0")


def _format(text: str, flag: str) -> str:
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


def _separator(text: str, flag: str) -> str:
    separator = _SEPARATORS.get(text.lower(), text)
    if not separator or re.search(r'["\r\n0-9A-Za-z]', separator):
        raise InputError(f"{flag} is {text!r}; give marks such as ';' or '::', or tab or space")
    return separator


def _column_choices(column: Any) -> list[str]:
    if isinstance(column, Mapping):
        return [f"{role}={'' if name is None else name}" for role, name in column.items()]
    return list(map(str, _several(column)))


def _role_and_name(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    role = role.strip().lower()
    role = {"cells": "cell", "url": "content", "bytes": "size"}.get(role, role)
    if not equals or role not in ROLES:
        raise InputError(f"--column is {text!r}; write ROLE=NAME, with one of {', '.join(ROLES)}")
    return role, name.strip()
