"""Problem and result folders. The samples in `format1` are frozen: they must always read."""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from tiny import random_problem

from cacheplan import InputError, Staleness, read_problem, read_result, write_problem, write_result
from cacheplan.folders import problem_folder
from cacheplan.folders.atomic import atomic_file, atomic_folder
from cacheplan.folders.problem_folder import read_network

FROZEN = Path(__file__).parent / "format1"
pytestmark = pytest.mark.filterwarnings("ignore:.*column 'remark' is ignored")


def everything(problem):
    tables = problem.cells, problem.contents, problem.requests, problem.initial
    settings = problem.slots, problem.cloud_price, problem.update_price, problem.staleness
    return *settings, problem.start, problem.slot_seconds, *(table.rows() for table in tables)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def problem():
    return read_problem(FROZEN / "problem")


@pytest.fixture
def result(problem):
    return read_result(FROZEN / "result", problem)


def test_the_frozen_problem_reads(problem):
    assert (problem.slots, problem.cloud_price, problem.update_price) == (4, 0.011, 0.001)
    assert (problem.start, problem.slot_seconds) == (datetime(2026, 12, 20, tzinfo=UTC), 3600)
    assert problem.staleness["feed"] == Staleness("linear", base=1, slope=0.5, max_age=2)
    assert problem.cells.rows() == [("north", 3000, 2000), ("east", 1024, 1000)]
    assert problem.contents["content"].to_list() == ["007", "NA", "1e3", "=SUM(A1)"]
    assert problem.requests.rows()[:2] == [
        ("007", 0, 0, "north", 1),
        ("007", 1, 2, "north|east", 2),
    ]
    assert problem.initial.rows() == [("east", "1e3", 2)]


def test_the_frozen_result_reads_and_is_written_again_alike(result, tmp_path):
    write_result(result, tmp_path)
    written, frozen = files(tmp_path), files(FROZEN / "result")
    assert written["plan.csv"] == frozen["plan.csv"]
    summary, old = json.loads(written["summary.json"]), json.loads(frozen["summary.json"])
    assert {key: summary[key] for key in old} == pytest.approx(old)
    assert result.prices.row(4) == ("east", 0, 0.0005, 0)


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize("seed", [None, *range(5)])
def test_a_written_problem_reads_back(problem, tmp_path, seed, parquet):
    problem = problem if seed is None else random_problem(seed, requests=3 * seed)
    write_problem(problem, tmp_path / "new" / "folder", parquet=parquet)
    assert everything(read_problem(tmp_path / "new" / "folder")) == everything(problem)


def test_the_network_reads_without_the_requests(problem, tmp_path):
    write_problem(problem, tmp_path)
    (tmp_path / "requests.csv").unlink()
    assert read_network(tmp_path).contents.equals(problem.contents)


def test_rewriting_leaves_no_stale_table_and_keeps_other_files(problem, tmp_path, monkeypatch):
    write_problem(problem, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    monkeypatch.setattr(problem_folder, "MOST_CSV_REQUESTS", 2)
    write_problem(random_problem(0, cells=0, requests=0), tmp_path, parquet=True)
    kept = {
        "written.json",
        "problem.toml",
        "cells.csv",
        "contents.csv",
        "requests.parquet",
        "notes.txt",
    }
    assert set(files(tmp_path)) == kept
    write_problem(problem, tmp_path)
    assert set(files(tmp_path)) == kept | {"initial.csv"}


@pytest.mark.parametrize("name", ["cells.csv", "initial.csv", "requests.xlsx", "problem.toml"])
def test_a_problem_never_overwrites_another_file(problem, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        write_problem(problem, tmp_path)
    assert files(tmp_path) == {name: b"mine"}


@pytest.mark.parametrize("name", ["plan.csv", "prices.csv", "summary.json", "plan.xlsx"])
def test_a_result_never_overwrites_another_file(result, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        write_result(result, tmp_path)
    assert files(tmp_path) == {name: b"{}"}


def test_a_result_without_prices_removes_the_earlier_ones(result, tmp_path):
    write_result(result, tmp_path)
    write_result(type(result)(**{**vars(result), "prices": None}), tmp_path)
    assert set(files(tmp_path)) == {"plan.csv", "summary.json"}


def test_a_failed_write_changes_nothing(tmp_path):
    (tmp_path / "old").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_file(tmp_path / "old") as scratch:
        scratch.write_text("half")
        raise OSError("full")
    for folder in (tmp_path, tmp_path / "new"):
        with (
            pytest.raises(OSError, match="full"),
            atomic_folder(folder, lambda _: ["old"]) as scratch,
        ):
            (scratch / "old").write_text("half")
            raise OSError("full")
    assert files(tmp_path) == {"old": b"old"}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("problem/cells.csv", "3kB", "4kB", "not a result of this problem"),
        ("problem/requests.csv", "007,1,2", "007,1,3", "not a result of this problem"),
        ("result/summary.json", '"problem"', '"other"', "not a result of this problem"),
        ("result/summary.json", "11.5", "12.5", r"the plan has changed .*it costs 11\.5"),
        ("result/plan.csv", "north", "south", "the plan has changed .*'south'"),
        ("result/summary.json", '"format": 1', '"format": 2', "upgrade cacheplan"),
        ("result/summary.json", '"cost"', '"price"', "no key 'cost'"),
        ("result/summary.json", "10.0", "NaN", "lower_bound is nan"),
        ("result/summary.json", "}", "", "not a result's summary"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(tmp_path, name, old, new, message):
    shutil.copytree(FROZEN, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_result(tmp_path / "result", read_problem(tmp_path / "problem"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_read_in_any_usual_encoding(problem, tmp_path, encoding):
    write_problem(problem, tmp_path)
    text = "# Café\n" + (tmp_path / "problem.toml").read_text()
    (tmp_path / "problem.toml").write_text(text, encoding, newline="\r\n")
    assert everything(read_problem(tmp_path)) == everything(problem)
