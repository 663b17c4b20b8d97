"""The logs to read: folders and archives opened, and repeats dropped."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import zip_longest
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.logs.open.archives import is_archive, members_of
from cacheplan.logs.open.chunks import Chunks, Log

_HEAD_BYTES = 4096


def log_files(paths: Sequence[Path], warn: Callable[[str], None]) -> list[Path]:
    """The files that `paths` name, with each folder's files in its place."""
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file; check the path")
        if not (inside := _files_in(path, warn) if path.is_dir() else [path]):
            raise InputError(f"{path}: the folder holds no files; name the logs themselves")
        files += inside
    return files


def _files_in(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    """A folder's own files, or if it has none, those further down: cloud logs are filed by date."""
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
    """The logs of `files`, with each archive's members in its place while the context lasts."""
    logs = []
    with ExitStack() as stack:
        for log in (Log(file, file) for file in files):
            if log.file.is_file() and is_archive(log.head(_HEAD_BYTES)):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cacheplan-"))
                logs += members_of(log, Path(scratch), warn)
            else:
                logs.append(log)
        yield logs


def without_repeats(
    logs: Sequence[Log], cell_of: dict[Path, str], warn: Callable[[str], None]
) -> list[Log]:
    """Drop a log given twice, a copy (compressed or not), and a copy made before a log grew.

    Equal logs of different servers are no repeats.
    """
    alike: dict[object, list[Log]] = {}
    for log in logs:
        key = (
            (cell_of.get(log.name), log.head(_HEAD_BYTES))
            if len(logs) > 1 and log.file.is_file()
            else log
        )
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


def _containing(first: Log, second: Log) -> Log | None:
    """Which of two logs starts with the whole of the other, if either does."""
    if first.file.samefile(second.file):
        return first
    for ours, theirs in zip_longest(Chunks(first), Chunks(second), fillvalue=b""):
        if ours != theirs:
            return first if ours.startswith(theirs) else second if theirs.startswith(ours) else None
    return first
