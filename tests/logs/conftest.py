import json
from dataclasses import dataclass
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cacheplan import read_problem
from cacheplan.cli import app
from cacheplan.logs.open import chunks

pytest.register_assert_rewrite("logs.traffic")


@dataclass
class Outcome:
    figures: dict
    stderr: str
    folder: Path

    @property
    def problem(self):
        return read_problem(self.folder)

    @property
    def sizes(self):
        return dict(self.problem.contents.select("content", "size").rows())

    @property
    def requests(self):
        return sorted(self.problem.requests.select("content", "slot", "cells", "count").rows())

    @property
    def skipped(self):
        return self.figures["skipped"]


def possible_rows(path, file):
    """The lines of a plain log, less any header. Others may have any number of rows."""
    data = path.read_bytes() if path.is_file() else b"\0"
    if not data.isascii() or b"\0" in data or b'"records"' in data or file["format"] == "parquet":
        return [file["rows_read"]]
    lines = [line for line in data.splitlines() if line.strip()]
    not_rows = sum(b"#" in line or not line.strip(b',; "') for line in lines)
    if file["format"] == "table":
        not_rows += lines.count(lines[0])
    return range(len(lines) - not_rows, len(lines) + 1)


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write text, lines or bytes to a file in the working folder, and give its name."""
    monkeypatch.chdir(tmp_path)

    def write(data, name="access.log"):
        if isinstance(data, list):
            data = "".join(f"{line}\n" for line in data)
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
        return name

    return write


@pytest.fixture
def run(write):
    """`cacheplan import`, whose problem must hold every request that it counts."""

    def run(*arguments):
        command = ["import", *arguments, "-o", "problem", "--json"]
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        outcome = Outcome(json.loads(result.stdout), result.stderr, Path("problem"))
        figures = outcome.figures
        assert figures["rows_read"] == sum(file["rows_read"] for file in figures["files"])
        for file in figures["files"]:
            assert file["rows_read"] in possible_rows(Path(file["path"]), file)
        assert figures["requests"] == outcome.problem.requests["count"].sum()
        return outcome

    return run


@pytest.fixture
def line():
    """A line of a combined log."""

    def line(url="/a", size=100, status=200, *, method="GET", client="192.0.2.1", at="10:00:00",
             day="01/Mar/2026", zone="+0000"):  # fmt: skip
        return f'{client} - - [{day}:{at} {zone}] "{method} {url} HTTP/1.1" {status} {size} "-" "x"'

    return line


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 4099)
