"""Writes that either happen in full or leave everything as it was."""

import errno
import json
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from cacheplan.base import InputError
from cacheplan.folders.locking import stage_in, write_lock
from cacheplan.tables import StrPath, escape_formulas

_IN_USE = "close any program that has it open, or choose another output"
_HINTS = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "free some space, or choose another output"),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EBUSY), _IN_USE),
}


def check_writable(path: StrPath, *, folder: bool = False) -> None:
    """Fail now, before long work, if a file (or a folder) cannot be written at `path`."""
    path = Path(path)
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{path} is a {found}; give the name of a {wanted}")
    if folder and path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to nothing; remove it, or choose another output")
    if not folder and _is_stream(path):
        return
    home = path.resolve() if folder else path.resolve().parent
    home = next(place for place in (home, *home.parents) if place.exists())
    try:
        with stage_in(home):
            pass
    except OSError as error:
        raise InputError(
            f"cannot write {path} in {home}: {error.strerror}; choose another output"
        ) from None


@contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """Give a scratch path to write, which takes the place of `path` if the block succeeds."""
    check_writable(path)
    is_stream, target = _is_stream(Path(path)), Path(path).resolve()
    home = Path(tempfile.gettempdir()) if is_stream else target.parent
    with errors_naming_path(Path(path)):
        home.mkdir(parents=True, exist_ok=True)
        with stage_in(home) as stage:
            yield (scratch := stage.new / Path(path).name)
            if is_stream:
                with scratch.open("rb") as source, Path(path).open("wb") as stream:
                    shutil.copyfileobj(source, stream)
            else:
                _prepare(scratch, target)
                scratch.replace(target)


@contextmanager
def atomic_folder(
    folder: StrPath,
    replaceable: Callable[[StrPath], Collection[str]],
    last: str = "",
) -> Iterator[Path]:
    """Give a scratch folder, whose files move into `folder` together if the block succeeds.

    `replaceable(folder)` names the files that an earlier run wrote, or raises to refuse the write.
    They are replaced, or removed if not written again. Any other file is left alone, and is an
    error if in the way. The file `last` vouches for the others: see `read_lock`.
    """
    check_writable(folder, folder=True)
    replaceable(folder)
    target = Path(folder).resolve()
    with errors_naming_path(Path(folder)), ExitStack() as stack:
        target.parent.mkdir(parents=True, exist_ok=True)
        is_new = not target.exists()
        stage = stack.enter_context(stage_in(target.parent if is_new else target))
        yield (scratch := stage.new)
        written = [file.name for file in scratch.iterdir()]
        for name in written:
            _prepare(scratch / name, target / name)
        if is_new:
            with suppress(OSError):  # Another writer may have made the folder meanwhile.
                scratch.rename(target)
                return
            stage = stack.enter_context(stage_in(target))
            for name in written:
                (scratch / name).rename(stage.new / name)
        with write_lock(stage):
            outgoing = replaceable(folder)
            refuse_to_overwrite(Path(folder), written, outgoing)
            with uninterrupted():
                stage.swap([name for name in outgoing if not (target / name).is_dir()], last)


def check_ending(path: Path, ending: bytes) -> None:
    """Check a file's last bytes, after a library that ignores its own failed writes."""
    with path.open("r+b") as file:
        file.seek(max(0, path.stat().st_size - len(ending) - len(b"\r\n")))
        if not file.read().rstrip().endswith(ending):
            file.write(bytes(1 << 16))  # Most likely this fails too, and tells why.
            file.flush()
            raise OSError(errno.EIO, os.strerror(errno.EIO))


def refuse_to_overwrite(folder: Path, names: Collection[str], replaceable: Collection[str]) -> None:
    """Fail if any of `names` is in `folder` and is not `replaceable`."""
    for name in sorted(names):
        path = folder / name
        if path.is_dir() or (os.path.lexists(path) and name not in replaceable):
            raise InputError(
                f"{path} is in the way, and is not part of an earlier output; "
                "move it, or choose another folder"
            )


def write_text(text: str, path: StrPath) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(figures: Any, path: StrPath) -> None:
    """Write indented JSON atomically."""
    write_text(json.dumps(figures, indent=2, allow_nan=False) + "\n", path)


def write_csv(frame: pl.DataFrame, path: StrPath) -> None:
    """Write UTF-8 CSV atomically. No text is a formula, and `read_table` reads it back as is."""
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        pl.DataFrame([_for_csv(column) for column in frame]).write_csv(file)


def _for_csv(column: pl.Series) -> pl.Series:
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return escape_formulas(column.cast(pl.String))
    if column.dtype.is_float() and ((column == column.floor()) & (column.abs() < 2**53)).all():
        return column.cast(pl.Int64)
    return column


def _is_stream(path: Path) -> bool:
    """Whether `path` is a device or a pipe, which a rename would destroy."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _prepare(scratch: Path, target: Path) -> None:
    """Flush `scratch` to disk, and give it the permissions of the file that it replaces.

    Some file systems report a full disk only now, and a rename may outlive unsynced data.
    """
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    with suppress(FileNotFoundError):
        shutil.copymode(target, scratch)


@contextmanager
def errors_naming_path(path: Path) -> Iterator[None]:
    """Let a failed write name the user's path, where it would name a scratch path or none."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        # Polars gives the system's error only as text.
        in_text = re.search(r"(?:os error|Errno) (\d+)", str(error))
        number = getattr(error, "errno", None) or (in_text and int(in_text[1]))
        names = [Path(name) for name in _paths_of(error)]
        staged = [name for name in names if ".cacheplan-" in str(name)]
        if not number or (names and not staged):
            raise
        if staged and staged[0].parent.name in ("new", "old") and staged[0].name != path.name:
            path /= staged[0].name
        hint = _HINTS.get(number, "choose another output")
        raise OSError(number, f"not written: {os.strerror(number)}; {hint}", str(path)) from None


def _paths_of(error: Exception) -> list[str]:
    names = getattr(error, "filename", None), getattr(error, "filename2", None)
    return [os.fspath(name) for name in names if isinstance(name, str | Path)]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot cost a write that is nearly done."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    held: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if held:
            signal.raise_signal(signal.SIGINT)
