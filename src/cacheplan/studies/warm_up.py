"""The start of a log, which is replayed but not scored."""

from datetime import timedelta

from cacheplan.base import InputError, format_duration, parse_duration

_WEEK = 7 * 86_400


def given_warm_up(given: str | float | timedelta | None) -> float | None:
    """In seconds. Unlike other durations, it may be 0."""
    if isinstance(given, timedelta):
        given = given.total_seconds()
    return None if given is None else parse_duration(str(given), "--warm-up")


def warm_up_seconds(given: float | None, span: float) -> float:
    """By default a week, or a third of a `span` that is shorter than two."""
    if given is None:
        return _WEEK if span >= 2 * _WEEK else span / 3
    if given and given >= span:
        raise InputError(
            f"--warm-up is {format_duration(given)} and the logs span {format_duration(span)}, "
            "which leaves nothing to score; give a shorter one, or leave it out"
        )
    return given
