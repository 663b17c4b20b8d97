"""Writes that either happen in full or leave everything as it was."""

import json
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from cacheplan.files.guarding import guarded
from cacheplan.model.errors import InputError

StrPath = str | os.PathLike[str]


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
        (probe := _scratch_in(home)).mkdir()
        probe.rmdir()
    except OSError as error:
        raise InputError(
            f"cannot write {path} in {home}: {error.strerror}; choose another output"
        ) from None


@contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` if the block succeeds."""
    check_writable(path)
    if _is_stream(Path(path)):
        yield Path(path)
        return
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_in(target.parent).with_suffix(target.suffix)
    try:
        yield scratch
        _replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(folder: StrPath, replaceable: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder to fill, whose files move into `folder` if the block succeeds.

    `replaceable` names the files in `folder` that an earlier run wrote: they are replaced, or
    removed if not written again. Any other file is left alone, and is an error if in the way.
    """
    check_writable(folder, folder=True)
    target = Path(folder).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_in(target if target.exists() else target.parent)
    scratch.mkdir()
    try:
        yield scratch
        if not target.exists():
            scratch.rename(target)
            return
        written = {file.name for file in scratch.iterdir()}
        refuse_to_overwrite(Path(folder), written, replaceable)
        with uninterrupted():
            for name in written:
                _replace(scratch / name, target / name)
            for name in set(replaceable) - written:
                (target / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def refuse_to_overwrite(folder: Path, names: Collection[str], replaceable: Collection[str]) -> None:
    for name in sorted(names):
        path = folder / name
        if path.is_dir() or (os.path.lexists(path) and name not in replaceable):
            raise InputError(
                f"{path} is in the way, and is not part of an earlier output; "
                "move it, or choose another folder"
            )


def write_text(text: str, path: StrPath) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(figures: Any, path: StrPath) -> None:
    write_text(json.dumps(figures, indent=2, allow_nan=False) + "\n", path)


def write_csv(frame: pl.DataFrame, path: StrPath) -> None:
    """UTF-8 CSV in which no text is a formula, and which `read_table` reads back unchanged."""
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        pl.DataFrame([_for_csv(column) for column in frame]).write_csv(file)


def _for_csv(column: pl.Series) -> pl.Series:
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return guarded(column.cast(pl.String))
    if column.dtype.is_float() and ((column == column.floor()) & (column.abs() < 2**53)).all():
        return column.cast(pl.Int64)
    return column


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which a rename would destroy."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _scratch_in(folder: Path) -> Path:
    return folder / f".cacheplan-{secrets.token_hex(6)}"


def _replace(scratch: Path, target: Path) -> None:
    if target.is_file():
        shutil.copymode(target, scratch)
    scratch.replace(target)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot leave a folder half old and half new."""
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
