"""Options that commands and Python calls share, each declared once.

A group of options is a dataclass. Each of its fields that is annotated with an `Option` becomes a
flag of the commands that take the group, and a keyword of the matching Python calls.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from inspect import get_annotations
from pathlib import Path
from typing import Any, TypeVar

from cacheplan.base.errors import InputError, did_you_mean

Group = TypeVar("Group")


@dataclass(frozen=True)
class Option:
    """How one option is shown in `--help`, and how its value is read."""

    section: str  # the title under which `--help` lists it
    metavar: str | None  # None for a switch
    help: str
    parse: Callable[..., object]  # takes the value as given, and the flag to name in an error
    takes: type = str  # on the command line: str, Path, bool for a switch, or list if it repeats
    keyword: str | None = None  # if it differs from the name of the field
    needs: str | None = None  # an earlier field, whose value is `parse`'s third argument


def flag_of(keyword: str) -> str:
    """The flag for a Python keyword: `--max-age` for `max_age`."""
    return "--" + keyword.replace("_", "-")


def options_in(group: type) -> dict[str, Option]:
    """The options of a group, by keyword."""
    return {option.keyword or field: option for field, option in _by_field(group).items()}


def check_keywords(keywords: Mapping[str, object], *groups: type) -> None:
    """Raise a `TypeError`, as Python does, for a keyword that none of `groups` declares."""
    known = [keyword for group in groups for keyword in options_in(group)]
    for keyword in keywords:
        if keyword not in known:
            hint = did_you_mean(keyword, known)
            raise TypeError(f"unexpected keyword argument {keyword!r}{hint}")


def parse_options(group: type[Group], keywords: Mapping[str, object], **fields: object) -> Group:
    """Build `group` from those of `keywords` that it declares. None stands for the default.

    `fields` are the values of its fields that are not options.
    """
    for field, option in _by_field(group).items():
        keyword = option.keyword or field
        if (given := keywords.get(keyword)) is not None:
            needed = [fields.get(option.needs)] if option.needs else []
            fields[field] = option.parse(given, flag_of(keyword), *needed)
    return group(**fields)


def check_outputs(
    outputs: Iterable[tuple[str, object]], inputs: Iterable[tuple[str, object]]
) -> None:
    """Refuse an output that is the same file as an input, or as another output.

    Each is a pair of its name, such as a flag, and its value. A value that is not a path is passed
    over, as are folders, pipes and devices.
    """
    read = {file: name for name, path in inputs if (file := _file_identity(path))}
    written: dict[object, str] = {}
    for name, path in outputs:
        if not (file := _file_identity(path)):
            continue
        if file in read:
            raise InputError(
                f"{name} would overwrite {path}, which is read as {read[file]}; "
                "choose another output"
            )
        if file in written:
            raise InputError(f"{written[file]} and {name} both write {path}; give each its own")
        written[file] = name


def _file_identity(path: object) -> object:
    """A value that is equal for all names of one regular file, even one that is yet to be made."""
    if not isinstance(path, str | os.PathLike):
        return None
    if not Path(path).exists():
        return os.path.realpath(path)
    status = Path(path).stat()
    return (status.st_dev, status.st_ino) if Path(path).is_file() else None


def _by_field(group: Any) -> dict[str, Option]:
    return {
        field: note
        for field, annotation in get_annotations(group).items()
        for note in getattr(annotation, "__metadata__", ())
        if isinstance(note, Option)
    }
