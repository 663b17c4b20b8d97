"""No output overwrites an input or another output, and a log's warnings reach every caller."""

import gzip
import os
from pathlib import Path

import pytest

import cacheplan
from cacheplan import InputError, InputWarning

LOG = "time,url,bytes\n" + "".join(f"{1_767_571_200 + 60 * n},/{n % 7},10\n" for n in range(300))
FILES = {
    "logs/a.csv": LOG,
    "rules.csv": "pattern,ttl\n/*,1h\n",
    "cells.csv": "cell,cache_capacity\nedge,50\n",
    "empty.csv": "",
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)
    Path("link.csv").symlink_to("rules.csv")
    yield
    assert {name: Path(name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize(
    ("line", "read_as"),
    [
        ("tune logs --ttl 1h --rules rules.csv --rejected rules.csv", "--rules"),
        ("tune logs --ttl 1h --rules link.csv --rejected logs/../rules.csv", "--rules"),
        ("tune logs --ttl 1h --rules empty.csv --report empty.csv", "--rules"),
        ("tune logs empty.csv --ttl 1h -o empty.csv", "a log"),
        ("backtest logs --rejected logs/a.csv", "a log"),
        ("backtest logs --cells cells.csv --rejected cells.csv", "--cells"),
        ("import logs -o out --calendar cells.csv --rejected cells.csv", "--calendar"),
        ("forecast logs -o out --events cells.csv --rejected cells.csv", "--events"),
        ("report problem empty.csv -o empty.csv", "RESULT"),
        ("run logs --policy p.toml --edges cells.csv --state cells.csv", "--edges"),
    ],
)
def test_an_output_that_is_an_input_is_refused(command, line, read_as):
    code, _, err = command(*line.split())
    assert code == 2
    assert f"which is read as {read_as}; choose another output" in err


@pytest.mark.parametrize(
    "line",
    [
        "backtest logs -o x --report ./x",
        "tune logs --ttl 1h --report x --rejected x",
        "import logs -o x --rejected x",
    ],
)
def test_two_outputs_cannot_share_a_file(command, line):
    code, _, err = command(*line.split())
    assert (code, "both write x" in err, Path("x").exists()) == (2, True, False)


def test_a_problem_does_not_replace_a_table_that_it_is_made_from(command):
    assert command("import", "logs", "-o", "out", "--rejected", os.devnull).code == 0
    code, _, err = command("import", "logs", "-o", "out", "--cells", "out/cells.csv")
    assert (code, "which is read as --cells" in err) == (2, True)


@pytest.mark.parametrize(
    ("call", "table"),
    [("import_logs", "rules"), ("backtest", "cells"), ("forecast", "events")],
)
def test_python_calls_spare_their_tables_too(call, table):
    with pytest.raises(InputError, match=f"which is read as --{table}"):
        getattr(cacheplan, call)("logs", rejected="rules.csv", **{table: "rules.csv"})


@pytest.mark.parametrize(("study", "flag"), [("tune", "ttl"), ("backtest", "slot")])
def test_a_study_of_half_a_log_warns_once(command, study, flag):
    packed = gzip.compress((LOG + LOG.partition("\n")[2] * 3).encode(), compresslevel=0)
    Path("cut.csv.gz").write_bytes(packed[: len(packed) // 2])
    with pytest.warns(InputWarning, match="cut.csv.gz") as raised:
        getattr(cacheplan, study)("cut.csv.gz", **{flag: "1h"})
    assert {warning.filename for warning in raised} == {__file__}
    code, _, err = command(study, "cut.csv.gz", f"--{flag}", "1h")
    assert code == 0
    assert [err.count(f"warning: {each.message}\n") for each in raised] == [1] * len(raised)
