import json
import re
from dataclasses import dataclass
from functools import cached_property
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

    @cached_property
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


def lines_in(log):
    """The lines of a plain log that has a row a line, or None for any other log."""
    path = Path(log["path"])
    if (
        log["format"] not in ("combined", "jsonl", "pairs", "haproxy", "squid")
        or not path.is_file()
    ):
        return None
    data = path.read_bytes()
    if not data.isascii() or re.search(rb'\0|"records"|std(out|err) P', data):
        return None
    return sum(bool(line.strip()) and not line.startswith(b"#") for line in data.splitlines())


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
    """`cacheplan import`, which must account for every line and every request."""

    def run(*arguments):
        command = ["import", *arguments, "-o", "problem", "--json"]
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        outcome = Outcome(json.loads(result.stdout), result.stderr, Path("problem"))
        figures = outcome.figures
        assert figures["rows_read"] == sum(file["rows_read"] for file in figures["files"])
        for log in figures["files"]:
            assert lines_in(log) in (None, log["rows_read"])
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
