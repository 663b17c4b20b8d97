"""Turn the logs and the keywords of a call into `ReadOptions`.

`--help` imports this module, so whatever needs Polars is imported where it is used.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from cacheplan.base import InputError, check_keywords, flag_of, parse_options, warn_of_input
from cacheplan.logs.options import LogSource, ReadKeywords, ReadOptions, as_list, as_path

_YEAR_AND_MONTH = re.compile(r"(199\d|20\d\d)(0[1-9]|1[0-2])?")


def read_options_of(source: LogSource, **keywords: Unpack[ReadKeywords]) -> ReadOptions:
    """Check and parse the keywords of a call that takes logs and no other group of options."""
    check_keywords(keywords, ReadOptions)
    return parse_read_options(source, keywords)


def parse_read_options(source: LogSource, keywords: Mapping[str, object]) -> ReadOptions:
    """The options for reading `source`. Keywords of other groups are passed over."""
    from cacheplan.logs.parse.frames import as_polars, is_frame

    if is_frame(source):
        options = parse_options(ReadOptions, keywords, paths=[], frame=as_polars(source))
    else:
        options = parse_options(ReadOptions, keywords, paths=_log_paths(source))
    for keyword in ("since", "until"):
        options = _with_year_as_date(options, keyword, str(keywords.get(keyword)).strip())
    since, until = options.since, options.until
    if since is not None and until is not None and until <= since:
        raise InputError(
            f"--until {keywords['until']} is not after --since {keywords['since']}; swap them"
        )
    return options


def _log_paths(source: LogSource) -> list[Path]:
    paths = as_list(source)
    if not paths or isinstance(source, Mapping):
        raise InputError("no logs are given; give a path, several paths or a data frame")
    return [as_path(path, "a log") for path in paths]


def _with_year_as_date(options: ReadOptions, keyword: str, text: str) -> ReadOptions:
    """Read a limit such as `2026` or `202603` as a date, unless the logs count from their start."""
    from cacheplan.base import parse_time
    from cacheplan.logs.reader import has_dates

    if not (found := _YEAR_AND_MONTH.fullmatch(text)):
        return options
    flag, day = flag_of(keyword), f"{found[1]}-{found[2] or '01'}-01"
    is_date = has_dates(options)
    if is_date is None:
        warn_of_input(f"{flag} {text} is read as seconds; for a date, write {day}")
    if not is_date:
        return options
    warn_of_input(f"{flag} {text} is read as {day}; for seconds, write {text}.0")
    limit: dict[str, Any] = {keyword: parse_time(day, flag, options.timezone)}
    return replace(options, **limit)
