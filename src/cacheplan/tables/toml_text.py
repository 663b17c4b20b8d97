"""TOML files that people edit: errors name the line, and values are written plainly."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cacheplan.base import InputError, did_you_mean
from cacheplan.tables.encoding import utf8_blocks

_MOST_BYTES = 1 << 26


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, for `placed`, and its data."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over 64 MiB long; it should hold only the settings")
        text = b"".join(utf8_blocks([path.read_bytes()], str(path))).decode()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line, cause = lines[number - 1], str(error).partition(" (at ")[0].lower()
        mend = 'write key = value, each key once, with text in quotes, as in key = "0.08/GB"'
        if odd := re.search(r"[\xa0\u2018-\u201f\u202f]", line):
            mend = f"retype {odd[0]!r} as a plain space or quote"
        raise InputError(
            f"{path}, line {number}: {line[:80]!r} is not TOML ({cause}); {mend}"
        ) from None


def check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            hint = did_you_mean(key, known)
            raise InputError(f"{key} is not a known key{hint}; use one of {', '.join(known)}")


def toml_key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any) -> str:
    """On one line. A whole number is written without a point, whatever its type."""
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
