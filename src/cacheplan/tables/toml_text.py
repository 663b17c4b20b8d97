"""Read and write TOML files that people edit: values are checked, and errors name the line."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cacheplan.base import (
    DAY,
    HOUR,
    InputError,
    checked_number,
    checked_whole_number,
    did_you_mean,
    parse_duration,
    parse_size,
)
from cacheplan.tables.encoding import utf8_blocks

_MOST_BYTES = 1 << 26


class TomlTable:
    """One table of a TOML file, whose values are checked as they are read.

    A key is required unless its method is given a `default`. Each error starts with the key at
    fault, so that `errors_with_line` can find its line.
    """

    def __init__(self, data: Mapping[str, Any]) -> None:
        self.data = data

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def check_keys(self, known: Collection[str]) -> None:
        """Refuse any key that is not `known`."""
        for key in self.data:
            if key not in known:
                hint = did_you_mean(key, known)
                raise InputError(f"{key} is not a known key{hint}; use one of {', '.join(known)}")

    def value(self, key: str, default: Any = None) -> Any:
        """The value, of any type."""
        if key not in self.data and default is None:
            raise InputError(f"{key} is missing; add it")
        return self.data.get(key, default)

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        """One of a few words."""
        if (value := self.value(key, default)) not in choices:
            hint = did_you_mean(str(value), choices)
            raise InputError(f"{key} is {value!r}{hint}; use one of {', '.join(choices)}")
        return str(value)

    def number(self, key: str, default: float | None = None, *, unlimited: bool = False) -> float:
        """A number that is not negative. It may be `inf` only with `unlimited`."""
        value = self.value(key, default)
        if unlimited and isinstance(value, float) and value > 0:
            return value
        return checked_number(key, value)

    def whole_number(self, key: str, least: int, most: int, default: int | None = None) -> int:
        return checked_whole_number(key, self.value(key, default), least, most)

    def size(self, key: str, default: float | None = None) -> float:
        """Bytes, from a number or from text such as `"1.5GB"`."""
        return parse_size(self.value(key, default), key)

    def duration(self, key: str, *, positive: bool = False) -> float:
        """Seconds, from a number or from text such as `"15m"`."""
        return parse_duration(self.value(key), key, positive=positive)

    def optional_duration(self, key: str, *, positive: bool = False) -> float | None:
        return self.duration(key, positive=positive) if key in self else None

    def flag(self, key: str, default: bool | None = None) -> bool:
        return bool(self._of_type(key, default, bool, "write true or false, without quotes"))

    def text(self, key: str, default: str | None = None) -> str:
        return str(self._of_type(key, default, str, "put it in quotes"))

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of texts, which is empty if the key is left out."""
        return tuple(self._list_of(key, str, 'write a list, as in ["a", "b"]'))

    def table(self, key: str, default: Mapping[str, Any] | None = None) -> "TomlTable":
        return TomlTable(self._of_type(key, default, dict, f"write a table, under [{key}]"))

    def tables(self, key: str) -> list["TomlTable"]:
        """A list of tables, which is empty if the key is left out."""
        hint = f"write a list of tables, each under [[{key}]]"
        return [TomlTable(data) for data in self._list_of(key, dict, hint)]

    def _of_type(self, key: str, default: Any, kind: type, hint: str) -> Any:
        if not isinstance(value := self.value(key, default), kind):
            raise InputError(f"{key} is {value!r:.80}; {hint}")
        return value

    def _list_of(self, key: str, kind: type, hint: str) -> list[Any]:
        items: list[Any] = self._of_type(key, [], list, hint)
        if not all(isinstance(item, kind) for item in items):
            raise InputError(f"{key} is {items!r:.80}; {hint}")
        return items


def read_toml(path: Path) -> tuple[str, TomlTable]:
    """The file's text, for `errors_with_line`, and its top table."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over 64 MiB long; it should hold only the settings")
        text = b"".join(utf8_blocks([path.read_bytes()], str(path))).decode()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return text, TomlTable(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line, cause = lines[number - 1], str(error).partition(" (at ")[0].lower()
        hint = 'write key = value, each key once, with text in quotes, as in key = "0.08/GB"'
        if odd := re.search(r"[\xa0\u2018-\u201f\u202f]", line):
            hint = f"retype {odd[0]!r} as a plain space or quote"
        raise InputError(
            f"{path}, line {number}: {line[:80]!r} is not TOML ({cause}); {hint}"
        ) from None


def toml_lines(**values: Any) -> list[str]:
    """A line `key = value` for each value that is not None. A list of tables gets a line each."""

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "".join(["[\n", *(f"    {toml_value(row)},\n" for row in value), "]"])
        return toml_value(value)

    return [
        f"{toml_key(key)} = {text(value)}" for key, value in values.items() if value is not None
    ]


def toml_duration(seconds: float | None) -> str | None:
    """A duration as text that reads back exactly, in its largest whole unit: `90s`, `2h`."""
    if seconds is None:
        return None
    for unit, length in (("d", DAY), ("h", HOUR), ("m", 60)):
        if seconds and seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{toml_value(seconds)}s"


def toml_key(key: str) -> str:
    """`key`, in quotes if it needs them."""
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any) -> str:
    """A value on one line. A whole number is written without a point, whatever its type."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, Mapping):
        pairs = (f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if hasattr(value, "isoformat"):
        return str(value.isoformat()).replace("+00:00", "Z")
    return repr(float(value)).removesuffix(".0")


@contextmanager
def errors_with_line(path: Path, text: str, *table: str | int) -> Iterator[None]:
    """Add the file and line to errors, each of which starts with the key of `table` at fault.

    A number in `table` picks one of an array of tables: `"rule", 0` is the first `[[rule]]`.
    """
    try:
        yield
    except InputError as error:
        key = re.split(r"[ \[]", str(error))[0]
        raise InputError(f"{path}, line {_line_of(text, (*table, key))}: {error}") from None


def _line_of(text: str, keys: tuple[str | int, ...]) -> int:
    """The first line that sets `keys`, or failing that the most of them. `tomllib` keeps none."""
    header: tuple[str | int, ...] = ()
    earlier: Counter[tuple[str, ...]] = Counter()
    best, best_depth = 1, 0
    for number, line in enumerate(text.split("\n"), start=1):
        with suppress(tomllib.TOMLDecodeError):
            if line.lstrip().startswith("["):
                names = _dotted_key(line)
                found = header = (*names, earlier[names]) if "[[" in line else names
                earlier[names] += 1
            else:
                found = (*header, *_dotted_key(f"{line.partition('=')[0]} = 0"))
            depth = 0
            while depth < min(len(keys), len(found)) and keys[depth] == found[depth]:
                depth += 1
            if depth > best_depth:
                best, best_depth = number, depth
    return best


def _dotted_key(line: str) -> tuple[str, ...]:
    names: list[str] = []
    table: Any = tomllib.loads(line)
    while isinstance(table, dict) and table:
        name, table = table.popitem()
        names.append(name)
    return tuple(names)
