"""Format 2, ignored input and edited folders. The samples in `format2` must always read."""

import shutil
import warnings
from pathlib import Path

import naive
import pytest
from tiny import random_network, random_problem
from typer.testing import CliRunner

from cacheplan import InputError, read_problem, read_result, write_problem
from cacheplan.base.errors import InputWarning
from cacheplan.cli import app
from cacheplan.folders.result_folder import evaluate

FROZEN = Path(__file__).parent / "format2"
TABLES = "cells", "contents", "requests", "initial", "calendar"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FROZEN / "problem", tmp_path / "problem"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def warnings_of(folder):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_problem(folder)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message).removeprefix(f"{folder}/") for warning in caught]


def test_the_frozen_problem_and_result_read():
    problem = read_problem(FROZEN / "problem")
    assert problem.limits_and_prices.backhaul_capacity.tolist() == [
        [9e9, 9e9, 0, 0],
        [2e9, 2e9, 0, 3.6e9],
    ]
    assert problem.limits_and_prices.update_price[1].tolist() == [3e-11, 3e-11, 3e-11, 1e-11]
    assert problem.terms.cloud_price[:, 1].tolist() == [4e-11, 5e-11]
    assert problem.contents["release_slot"].to_list() == [1, 3, 0]
    assert problem.requests.row(1) == ("game", 2, 3, "north", 10)
    assert read_result(FROZEN / "result", problem).cost == pytest.approx(naive.optimum(problem))
    assert warnings_of(FROZEN / "problem") == []


def test_a_plan_is_scored_from_folders_and_files():
    for plan in (FROZEN / "result", str(FROZEN / "result/plan.csv")):
        assert repr(evaluate(FROZEN / "problem", plan)).startswith("<Evaluation: cost 1.31 (")


@pytest.mark.parametrize("seed", range(8))
def test_a_written_problem_reads_back(tmp_path, seed):
    problem = random_network(seed).replace(is_forecast=seed % 2)
    write_problem(problem, tmp_path)
    again = read_problem(tmp_path)
    assert all(getattr(again, table).equals(getattr(problem, table)) for table in TABLES)
    assert again.is_forecast == seed % 2
    write_problem(random_problem(seed), tmp_path)
    assert "format = 1" in (tmp_path / "problem.toml").read_text()
    assert not (tmp_path / "calendar.csv").exists()


def test_format_1_takes_no_notice_of_format_2_but_says_so(folder):
    edit(folder / "problem.toml", "format = 2", "format = 1")
    said = warnings_of(folder)
    assert [warning.split()[0].strip(":") for warning in said] == [
        *("cells.csv", "cells.csv", "contents.csv", "calendar.csv")
    ]
    assert all("format = 2" in warning for warning in said)
    with pytest.warns(InputWarning):
        assert read_problem(folder).format == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "meant"),
    [
        ("requests.csv", "count", "demand", "count"),
        ("requests.csv", "count", "Hits", "count"),
        ("requests.csv", "count", "request_count", "count"),
        ("contents.csv", "release_slot", "profile", "staleness"),
        ("contents.csv", "release_slot", "release", "release_slot"),
        ("calendar.csv", "backhaul_capacity", "bandwidth", "backhaul_capacity"),
        ("requests.csv", "deadline", "remark", None),
    ],
)
def test_an_ignored_column_gets_one_warning(folder, name, old, new, meant):
    edit(folder / name, old, new)
    hint = f"; if it means {meant!r}, rename it to that" if meant else ""
    assert warnings_of(folder) == [f"{name}: column {new!r} is ignored{hint}"]


def test_a_command_prints_the_warning_plainly(folder):
    edit(folder / "requests.csv", "count", "demand")
    done = CliRunner().invoke(app, ["check", str(folder), str(FROZEN / "result"), "--json"])
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"warning: {folder / 'requests.csv'}: column 'demand' is ignored")


def test_a_misnamed_calendar_is_refused(folder):
    (folder / "calendar.csv").rename(folder / "calender.csv")
    with pytest.raises(InputError, match=r"calender\.csv would be ignored"):
        read_problem(folder)


@pytest.mark.parametrize("name", ["problem.toml", "requests.csv", "calendar.csv", "cells.xlsx"])
def test_an_edited_problem_is_not_written_over(tmp_path, name):
    write_problem(random_problem(0), tmp_path)
    with (tmp_path / name).open("a") as file:
        file.write("\n")
    before = files(tmp_path)
    with pytest.raises(InputError, match=f"{name} was edited or added by hand.*another output"):
        write_problem(random_problem(1), tmp_path)
    assert files(tmp_path) == before


def test_a_problem_written_by_hand_is_not_written_over(folder):
    with pytest.raises(InputError, match="written or edited by hand"):
        write_problem(random_problem(1), folder)
    assert files(folder) == files(FROZEN / "problem")


def test_the_output_of_version_1_is_replaced_and_kept(tmp_path):
    write_problem(random_problem(0), tmp_path)
    (tmp_path / "written.json").unlink()
    before = files(tmp_path)
    with pytest.warns(InputWarning, match="its old files are kept"):
        write_problem(random_problem(1), tmp_path)
    write_problem(random_problem(2), tmp_path)
    assert {name: files(tmp_path)[f"{name}.bak"] for name in before} == before
