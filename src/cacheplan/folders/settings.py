"""`problem.toml`: the horizon, the prices and the staleness profiles."""

import re
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from cacheplan.base import InputError, format_price, is_price_of_a_byte
from cacheplan.model import PARAMETERS, Problem, Staleness
from cacheplan.tables import (
    TomlTable,
    errors_with_line,
    read_toml,
    toml_key,
    toml_lines,
    toml_value,
)

FORMAT = 2
_EXAMPLES = {
    "format": "format = 1",
    "slots": "slots = 24",
    "cloud_price": "cloud_price = 11",
    "update_price": "update_price = 1",
    "staleness": '[staleness.default] and, under it, kind = "exp"',
}
_KEYS = (*_EXAMPLES, "start", "slot_seconds")
_PROFILE_KEYS = tuple(field.name for field in fields(Staleness))
_PER_GB_REMARK = re.compile(r"  # \S+/GB$", re.MULTILINE)


def read_settings(path: Path) -> dict[str, Any]:
    """The checked arguments of `Problem`, other than its tables, and `format`."""
    text, top = read_toml(path)
    settings = dict(top.data)
    with errors_with_line(path, text):
        check_format(settings.get("format", FORMAT), FORMAT)
        _check_keys(settings, _KEYS)
        if not isinstance(settings.get("staleness", {}), dict):
            raise InputError(f"staleness is not a table; write {_EXAMPLES['staleness']}")
    profiles = {}
    for name, profile in settings.get("staleness", {}).items():
        if not isinstance(profile, dict):
            with errors_with_line(path, text, "staleness"):
                raise InputError(f"{name} is outside a profile; put it under [staleness.default]")
        with errors_with_line(path, text, "staleness", name):
            _check_keys(profile, _PROFILE_KEYS)
            if "kind" not in profile:
                raise InputError('kind is missing; add kind = "exp" (or linear, table or none)')
            profiles[name] = Staleness(**profile)
    for key, example in _EXAMPLES.items():
        if key not in settings:
            raise InputError(f"{path}: {key} is missing; add {example}")
    written_format = settings.pop("format")
    settings["staleness"] = profiles
    with errors_with_line(path, text):
        Problem(**settings, cells=[], contents=[], requests=[])
    return settings | {"format": written_format}


def is_settings_file(path: Path) -> bool:
    """Whether `path` is a problem's settings, sound or not, rather than a namesake."""
    try:
        return {"format", "slots"} <= read_toml(path)[1].data.keys()
    except InputError:
        return False


def is_as_written(path: Path) -> bool:
    """Whether `path` is, to the letter, what `settings_text` gives for its own settings."""
    try:
        settings = read_settings(path)
        del settings["format"]
        text = settings_text(Problem(**settings, cells=[], contents=[], requests=[]))
        return read_toml(path)[0] in (text, _PER_GB_REMARK.sub("", text))
    except InputError:
        return False


def check_format(found: object, newest: int = 1) -> None:
    """Fail unless `found` is a format number from 1 to `newest`."""
    if type(found) is int and found > newest:
        raise InputError(
            f"format {found} is newer than this version reads ({newest}); upgrade cacheplan"
        )
    if found not in range(1, newest + 1) or isinstance(found, bool):
        known = " or ".join(map(str, range(1, newest + 1)))
        raise InputError(f"format is {found!r}; write the number {known}")


def settings_text(problem: Problem) -> str:
    """The text of `problem.toml` for this problem."""
    lines = toml_lines(format=problem.format, slots=problem.slots)
    for key in ("cloud_price", "update_price"):
        price = getattr(problem, key)
        remark = f"  # {format_price(price)}" if is_price_of_a_byte(price) else ""
        lines.append(f"{key} = {toml_value(price)}{remark}")
    lines += toml_lines(start=problem.start, slot_seconds=problem.slot_seconds)
    for name, profile in problem.staleness.items():
        lines += ["", f"[staleness.{toml_key(name)}]"]
        keys = "kind", *PARAMETERS[profile.kind], "max_age"
        lines += toml_lines(**{key: getattr(profile, key) for key in keys})
    return "\n".join(lines) + "\n"


def _check_keys(table: dict[str, Any], known: Collection[str]) -> None:
    stray = next((key for key in table if key not in known), None)
    if stray in _KEYS:
        raise InputError(f"{stray} is inside a staleness profile; move it to the top of the file")
    if stray in _PROFILE_KEYS:
        raise InputError(f"{stray} is outside a profile; put it under [staleness.default]")
    TomlTable(table).check_keys(known)
