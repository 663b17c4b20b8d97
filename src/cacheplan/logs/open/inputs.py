"""The logs to read: folders and archives opened, repeats dropped, and a cell name for each."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import zip_longest
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.logs.open.archives import is_archive, members_of
from cacheplan.logs.open.chunks import Chunks, Log

_HEAD_BYTES = 4096
_ENDINGS = re.compile(
    r"(?:[._-](?:gz|zstd?|bz2|xz|log|txt|csv|tsv|jsonl?|ndjson|parquet|xlsx|bin|lcs|oracleGeneral)"
    r"|[._-](?:19|20)\d\d-?\d\d-?\d\d(?:[-_T]?\d+)?|(?<=log)\.\d+)+$",
    re.IGNORECASE,
)
_ARCHIVE_ENDINGS = re.compile(r"(?<=.)\.(?:zip|tgz|tar(?:\.\w+)?)$", re.IGNORECASE)


def log_files(paths: Sequence[Path], warn: Callable[[str], None]) -> list[Path]:
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file; check the path")
        if not (inside := _files_in(path, warn) if path.is_dir() else [path]):
            raise InputError(f"{path}: the folder holds no files; name the logs themselves")
        files += inside
    return files


def _files_in(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    """Its own files, or if it has none, those further down: cloud logs are filed by date."""
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    folders = [path for path in entries if path.is_dir() and not path.is_symlink()]
    if files := [path for path in entries if path.is_file()]:
        if folders:
            warn(
                f"the folders in {folder}, such as {folders[0].name}, were not read; name them too"
            )
        return files
    return [file for inner in folders for file in _files_in(inner, warn)]


@contextmanager
def opened_logs(files: Sequence[Path], warn: Callable[[str], None]) -> Iterator[list[Log]]:
    """Each archive's members in its place."""
    logs = []
    with ExitStack() as stack:
        for log in (Log(file, file) for file in files):
            if log.file.is_file() and is_archive(_head(log)):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cacheplan-"))
                logs += members_of(log, Path(scratch), warn)
            else:
                logs.append(log)
        yield logs


def cell_names(files: Sequence[Path]) -> dict[Path, str]:
    """A server's name for each log: its file name, its folder's, or both if need be.

    Rotated logs such as `north.log` and `north.log.2.gz` get the same name.
    """
    places = {
        file: (
            _ARCHIVE_ENDINGS.sub("", file.absolute().parent.name),
            _ENDINGS.sub("", file.name) or file.name,
        )
        for file in files
    }
    distinct = set(places.values())
    stems = {stem for _, stem in distinct}
    if len(stems) == len(distinct):
        names = {file: stem for file, (_, stem) in places.items()}
    elif len(stems) == 1:
        names = {file: folder for file, (folder, _) in places.items()}
    else:
        names = {file: "/".join(place) for file, place in places.items()}
    return {file: name.replace("|", "_") for file, name in names.items()}


def without_repeats(
    logs: Sequence[Log], cell_of: dict[Path, str], warn: Callable[[str], None]
) -> list[Log]:
    """Drop a log given twice, a copy (compressed or not), and a copy made before a log grew.

    Equal logs of different servers are no repeats.
    """
    alike: dict[object, list[Log]] = {}
    for log in logs:
        key = (cell_of.get(log.name), _head(log)) if len(logs) > 1 and log.file.is_file() else log
        kept = alike.setdefault(key, [])
        for place, earlier in enumerate(kept):
            if longer := _containing(earlier, log):
                repeat = log if longer == earlier else earlier
                kept[place] = longer
                warn(
                    f"{log.name} is given twice; it was read once"
                    if log.name == earlier.name
                    else f"{repeat.name} only repeats {longer.name}, so it was left out"
                )
                break
        else:
            kept.append(log)
    return [log for kept in alike.values() for log in kept]


def _head(log: Log) -> bytes:
    return next(iter(Chunks(log, _HEAD_BYTES)), b"")


def _containing(first: Log, second: Log) -> Log | None:
    """The one of two logs that starts with the whole of the other, if either does."""
    if first.file.samefile(second.file):
        return first
    for ours, theirs in zip_longest(Chunks(first), Chunks(second), fillvalue=b""):
        if ours != theirs:
            return first if ours.startswith(theirs) else second if theirs.startswith(ours) else None
    return first
