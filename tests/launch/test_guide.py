"""The guide's commands run as written, print what it shows, and do what it says."""

import re
from pathlib import Path

import polars as pl
import pytest
from guides import follow


def test_the_launch_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("launch.md", "launch")
    actions = pl.read_csv("out/actions.csv", try_parse_dates=True)
    actions = actions.with_columns(pl.col("time").dt.convert_time_zone("Europe/Oslo"))
    fetches = actions.filter(action="fetch")
    assert set(fetches["time"].dt.hour()) <= {2, 3, 4, 5}
    game = fetches.filter(url="/games/fjord-quest.pak")
    assert sorted(game["cell"]) == ["bergen", "oslo", "tromso"]
    assert set(game["time"].dt.strftime("%A")) == {"Friday"}
    assert {"bergen", "tromso"} <= set(actions.filter(action="drop")["cell"])
    assert "tromso" not in fetches.filter(url="/games/fjord-quest-hd.pak")["cell"]
    page = " ".join(Path("out/launch.html").read_text("utf-8").split())
    assert "More cache goes furthest in <b>tromso" in page
    saving = float(re.search(r"([\d.]+)% less than caching what is popular", page)[1])
    assert saving == pytest.approx(1.5, abs=0.2)
    assert "ahead of demand" in page
