"""`written.json`: which files of a problem folder are as we wrote them, and so may be replaced."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cacheplan.folders.writing import write_json

PROVENANCE = "written.json"


class Provenance(NamedTuple):
    sha256: dict[str, str]  # by file name
    is_forecast: bool

    def vouches_for(self, file: Path) -> bool:
        return file.name in self.sha256 and self.sha256[file.name] == _digest(file)


def write_provenance(folder: Path, *, is_forecast: bool) -> None:
    """Record every file that `folder` now holds."""
    digests = {file.name: _digest(file) for file in sorted(folder.iterdir())}
    write_json({"is_forecast": is_forecast, "sha256": digests}, folder / PROVENANCE)


def read_provenance(folder: Path) -> Provenance | None:
    """None if the folder has no such file of ours: a problem is whole without it."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        record = json.loads((folder / PROVENANCE).read_bytes())
        return Provenance(dict(record["sha256"]), record["is_forecast"] is True)
    return None


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
