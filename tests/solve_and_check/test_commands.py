import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from ctrl_c import handling_ctrl_c

from cacheplan.solvers import dispatch

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "cacheplan"]


@pytest.fixture
def given_options(monkeypatch):
    """What each solve was given."""
    seen, check = [], dispatch.checked_options

    def record(*arguments):
        seen.append(check(*arguments))
        return seen[-1]

    monkeypatch.setattr(dispatch, "checked_options", record)
    return seen


def test_the_example_solves_with_binding_limits(run, folder):
    done = run("solve", ROOT / "examples" / "matchday", "-o", "out", "--gap", "2%")
    assert done.code == 0
    assert "less than no caching" in done.out
    assert re.search(r"^Cache .* binds in", done.out, re.MULTILINE)
    assert "1 content too large for every cache" in done.out
    assert json.loads((folder / "out" / "summary.json").read_text())["gap"] <= 0.02


@pytest.mark.parametrize(("method", "word"), [("auto", "search"), ("pba", "run"), ("lru", "run")])
def test_only_a_search_is_called_one(run, method, word):
    done = run("solve", "problem", "-o", "out", "--method", method)
    assert done.out.startswith(f"The {word} ({method}) ")


def test_json_is_the_summary_and_notes_stay_out_of_it(run, folder, monkeypatch):
    monkeypatch.setattr("cacheplan.solvers.must_compile", lambda method: True)
    done = run("solve", "problem", "-o", "result", "--json")
    assert json.loads(done.out) == json.loads((folder / "result" / "summary.json").read_text())
    assert "compiling" in done.err


def test_a_warm_start_passes_the_plan_and_from_a_folder_the_prices(run, folder, given_options):
    with (folder / "result" / "plan.csv").open("a") as plan:
        plan.write("gone,007,0,0\n")
    for start in ("result", "result/plan.csv"):
        done = run("solve", "problem", "-o", "out", "--warm-start", start)
        assert done.code == 0
        assert "left out 1 of 7 stays" in done.err
    from_folder, from_table = given_options
    assert len(from_folder.warm_stays.cell) == len(from_table.warm_stays.cell) == 6
    assert from_folder.warm_prices.cache[1, 0] == 0.0005
    assert from_table.warm_prices is None


def test_a_cold_ilp_starts_from_the_empty_plan(run, given_options):
    done = run("solve", "problem", "-o", "out", "--method", "ilp", "--cold")
    assert "proven optimal" in done.out
    assert len(given_options[0].warm_stays.cell) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "problem/cells.csv"], "is a file; give the name of a folder"),
        (["-o", "problem/cells.csv/out"], "cannot write"),
        (["-o", "out", "--gap", "5"], "write 5%"),
        (["-o", "out", "--time-limit", "soon"], "--time-limit is 'soon'"),
        (["-o", "out", "--method", "rgca"], "did you mean 'rcga'?"),
        (["-o", "out", "--cold"], "only with --method ilp"),
        (["-o", "out", "--warm-start", "missing.csv"], "cannot read missing.csv"),
    ],
)
def test_bad_options_are_refused_before_solving(run, given_options, options, message):
    done = run("solve", "problem", *options)
    assert (done.code, given_options) == (2, [])
    assert message in done.err


@handling_ctrl_c()
def test_ctrl_c_writes_the_best_plan_so_far(run, folder, monkeypatch):
    pressed = []

    def press_ctrl_c(*_):
        if not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)
        return ""

    monkeypatch.setattr("cacheplan.cli.solve._progress_text", press_ctrl_c)
    example = ROOT / "examples" / "matchday"
    done = run("solve", example, "-o", "out", "--gap", "0", "--json")
    assert (done.code, json.loads(done.out)["status"]) == (0, "interrupted")
    assert run("check", example, "out").code == 0


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (OSError(28, "No space left on device", "out"), 1, "error: out: No space left on device\n"),
        (MemoryError(), 1, "error: out of memory"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_a_failure_gives_a_message_and_a_code(run, monkeypatch, failure, code, message):
    def fail(_):
        raise failure

    monkeypatch.setattr("cacheplan.folders.read_problem", fail)
    done = run("check", "problem", "result")
    assert done.code == code
    assert done.err.startswith(message)


def test_a_closed_pipe_ends_the_command_quietly(folder):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [*COMMAND, "check", "problem", "result"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    said = [line for line in done.stderr.splitlines() if b"'remark' is ignored" not in line]
    assert (done.returncode, said) == (1, [])


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "typer" in done.stderr
    assert not re.findall(r"\| +(numpy|polars|numba|rich|altair|httpx|highspy)\n", done.stderr)


def test_check_scores_a_plan_or_a_result_folder(run):
    for plan in ("result", "result/plan.csv"):
        scored = json.loads(run("check", "problem", plan, "--json").out)
        assert (scored["valid"], scored["cost"], scored["update"]) == (True, 11.5, 5.5)
    assert "91.1% less than no caching" in run("check", "problem", "result").out


def test_check_lists_what_a_plan_breaks(run, folder):
    rows = "cell,content,fetch_slot,last_slot\neast,007,0,0\neast,NA,0,0\n" + "west,NA,0,0\n" * 150
    (folder / "plan.csv").write_text(rows)
    done = run("check", "problem", "plan.csv")
    assert done.code == 1
    assert "plan.csv, line 4: the problem has no cell 'west'" in done.out
    assert "and 52 more" in done.out
    done = run("check", "problem", "plan.csv", "--json")
    listed = json.loads(done.out)
    assert (done.code, listed["valid"], listed["violation_count"]) == (1, False, 152)
