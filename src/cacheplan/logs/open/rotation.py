"""How logs are named and filed as they are rotated: by number, by date, or in dated folders."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

_YEAR, _TWO_DIGITS = r"(?:19|20)\d\d", r"[0-3]\d"
_MONTH = r"(?:0[1-9]|1[0-2]|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6})"
_DATE = (
    rf"(?:(?:{_YEAR}[-_.]?{_MONTH}[-_.]?{_TWO_DIGITS}|{_TWO_DIGITS}[-_.]?{_MONTH}[-_.]?{_YEAR}"
    rf"|{_MONTH}[-_.]{_TWO_DIGITS}[-_.]{_YEAR})(?:[-_.T:]?\d+){{0,4}}Z?"
    rf"|{_YEAR}[-_.](?:{_MONTH}|W\d\d)|1[5-9]\d{{8}})"
)
# With the mark that joins it to the rest of a name.
_DATE_IN_A_NAME = re.compile(rf"(?i)(?:^{_DATE}(?:[-_]|$|(?=\.))|[-_. ]{_DATE}(?=$|[-_.]))")
_NUMBER = re.compile(r"(?i)(.+?)[._-](\d{1,3}|old|bak)((?:\.[a-z]+)?)")
_COMPRESSION = re.compile(r"(?i)(?<=.)\.(?:gz|zstd?|bz2|xz)$")
_FILE_TYPES = re.compile(
    r"(?i)(?:[._-](?:log|txt|csv|tsv|jsonl?|ndjson|parquet|xlsx|bin|lcs|oracleGeneral)"
    r"|(?<=log)\.(?:\d+|old|bak))+$"
)
_ARCHIVE_TYPES = re.compile(r"(?i)(?<=.)\.(?:zip|tgz|tar(?:\.\w+)?)$")
_DATE_KEY = r"(?:year|month|day|hour|date|dt|ds|[ymdh])=[^/]*"
# Folders that only say when, as in 2026/03/01 or dt=2026-03-01/hour=10.
_DATED_FOLDERS = re.compile(
    rf"(?i)(?:/(?:{_DATE_KEY}|(?:{_DATE}|20[1-3]\d(?:{_MONTH})?)(?:/(?:\d\d|{_MONTH})){{0,3}}))+$"
)


def live_name(name: str, neighbours: Collection[str]) -> str | None:
    """The name that a server writes to, if `name` is a rotated copy of it; otherwise None.

    `neighbours` are the names in the same folder, without the endings of compression. They tell
    `access.log.1` beside `access.log` from the live logs `access.log.443` and `edge.1`.
    """
    plain = _uncompressed(name)
    if (undated := _DATE_IN_A_NAME.sub("", plain)) != plain:
        return undated if undated in neighbours else None
    if numbered := _NUMBER.fullmatch(plain):
        stem, number, ending = numbered.groups()
        mark = plain[len(stem)]
        is_first = number.lower() in ("0", "1", "old", "bak")
        follows = number.isdecimal() and f"{stem}{mark}{int(number) - 1}{ending}" in neighbours
        if mark == "." and stem + ending in neighbours and (is_first or follows):
            return stem + ending
    return None


def is_rotated(path: Path) -> bool:
    """Whether a file's name shows that its server has gone on to another one."""
    names = _uncompressed_names(path.parent)
    if live := live_name(path.name, names):
        return (path.parent / live).resolve() != path.resolve()  # a link may name today's file
    # Without an undated name, the server writes to the file of the latest date.
    undated = _DATE_IN_A_NAME.sub("", path.name)
    if undated == path.name:
        return False
    series = [name for name in names if _DATE_IN_A_NAME.sub("", name) == undated]
    return any(_changed_at(path.parent / name) > _changed_at(path) for name in series)


def rotated_copies(path: Path) -> list[Path]:
    """The rotated copies of a live log that lie beside it, the newest first."""
    neighbours = _uncompressed_names(path.parent)
    copies = [file for file in _files(path.parent) if live_name(file.name, neighbours) == path.name]
    # A compressed copy is still being written for as long as the plain one is there.
    names = {file.name for file in copies}
    copies = [file for file in copies if _uncompressed(file.name) not in names - {file.name}]
    return sorted(copies, key=_changed_at, reverse=True)


def cell_names(files: Sequence[Path]) -> dict[Path, str]:
    """A server's name for each log: its file's name, its folder's, or both if need be.

    Dates and the numbers of rotation are left out, so `north.log`, `north.log.2.gz` and
    `2026-03-01/north.log` are all `north`.
    """
    names_in: dict[Path, set[str]] = {}
    for file in files:
        names_in.setdefault(file.parent, set()).add(_uncompressed(file.name))
    places = {file: (_folder_name(file), _stem(file.name, names_in[file.parent])) for file in files}
    distinct = set(places.values())
    stems = {stem for _, stem in distinct}
    if len(stems) == len(distinct):
        names = {file: stem or folder for file, (folder, stem) in places.items()}
    elif len(stems) == 1:
        names = {file: folder for file, (folder, _) in places.items()}
    else:
        names = {file: "/".join(filter(None, place)) for file, place in places.items()}
    return {file: name.replace("|", "_") or file.name for file, name in names.items()}


def _stem(name: str, neighbours: Collection[str]) -> str:
    name = live_name(name, neighbours) or _DATE_IN_A_NAME.sub("", _uncompressed(name))
    return _FILE_TYPES.sub("", name)


def _folder_name(file: Path) -> str:
    """The name of the nearest folder that is more than a date."""
    folder = _ARCHIVE_TYPES.sub("", file.absolute().parent.as_posix())
    name = _ARCHIVE_TYPES.sub("", _DATED_FOLDERS.sub("", folder).rpartition("/")[2])
    return _DATE_IN_A_NAME.sub("", name)


def _uncompressed(name: str) -> str:
    return _COMPRESSION.sub("", name)


def _uncompressed_names(folder: Path) -> set[str]:
    return {_uncompressed(file.name) for file in _files(folder)}


def _files(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _changed_at(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0
