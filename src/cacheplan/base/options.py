"""Options that commands and Python calls share, each declared once.

A group of options is a dataclass. Each of its fields that is annotated with an `Option` becomes a
flag of the commands that take the group, and a keyword of the matching Python calls.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import get_annotations
from typing import Any, TypeVar

from cacheplan.base.errors import did_you_mean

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


def _by_field(group: Any) -> dict[str, Option]:
    return {
        field: note
        for field, annotation in get_annotations(group).items()
        for note in getattr(annotation, "__metadata__", ())
        if isinstance(note, Option)
    }
