"""The names of rotated logs, and the cells that they belong to."""

import os
from pathlib import Path

import pytest

from cacheplan.logs.open.rotation import cell_names, is_rotated


@pytest.mark.parametrize(
    ("live", "rotated"),
    [
        ("access.log access.log.443 access.log.80", "access.log.1 access.log.2.gz access.log.3"),
        ("edge.1 edge.2 edge-10.0.0.1", ""),
        ("access.log access-1.log", "access.log-20260301 access.log.2026-03-01-1772323200"),
        ("access.log", "access.1.log access.log.old access-2026-03-01T10-00-00.000.log"),
        ("a.2026-03-02.log b.2026-03-01.log", "a.2026-02-28.log a.2026-03-01.log"),
    ],
)
def test_rotated_files_are_told_from_live_ones(live, rotated, tmp_path):
    files = [tmp_path / name for name in (*rotated.split(), *live.split())]
    for second, file in enumerate(files):
        file.touch()
        os.utime(file, (second, second))
    assert [file.name for file in files if is_rotated(file)] == rotated.split()


def test_a_log_is_live_although_its_dated_copy_is_newer(tmp_path):
    (log := tmp_path / "access.log").touch()
    os.utime(log, (0, 0))
    (tmp_path / "access.log-20260301").touch()
    assert not is_rotated(log)


def test_a_dated_file_that_the_undated_name_links_to_is_live(tmp_path):
    (today := tmp_path / "access.log-20260301").touch()
    (tmp_path / "access.log").symlink_to(today)
    assert not is_rotated(today)


@pytest.mark.parametrize(
    "layout",
    [
        "2026-03-0{day}/{cell}.log",
        "2026030{day}/{cell}/access.log",
        "{cell}/2026/03/0{day}/access.log.gz",
        "{cell}/2026/Mar/0{day}/1{day}/access.log",
        "{cell}/year=2026/month=3/day={day}/part.parquet",
        "dt=2026-03-0{day}/hour=1/{cell}.json",
        "0{day}-03-2026/{cell}.log",
        "03.1{day}.2026/{cell}.log",
        "2026-0{day}/{cell}.log",
        "logs_2026_03_0{day}/{cell}.log",
        "logs-2026030{day}.tar.gz/{cell}.log",
        "2026-03-0{day}.zip/{cell}.log",
        "{cell}-2026-03-0{day}/access.log",
        "{cell}/2026-03-0{day}.log",
        "2026-03-0{day}_{cell}.log",
        "{cell}.2026.03.0{day}.log",
        "{cell}.log.177232320{day}",
        "{cell}_0{day}Mar2026.txt",
        "{cell}_log.{day}.gz",
    ],
)
def test_a_server_is_one_cell_on_every_day(layout):
    cells = {
        Path("/logs", layout.format(cell=cell, day=day)): cell
        for cell in ("north", "edge-02")
        for day in (1, 2, 3)
    }
    assert cell_names(list(cells)) == cells


@pytest.mark.parametrize(
    ("files", "cells"),
    [
        ("edge.1 edge.2", "edge.1 edge.2"),
        ("north north.1 north.2.gz", "north north north"),
        ("01/a.log 02/a.log", "01 02"),
        ("10.0.0.1.log 10.0.0.2.log", "10.0.0.1 10.0.0.2"),
        ("eu/2026-03-01/a.log us/2026-03-01/a.log us/2026-03-02/b.log", "eu/a us/a us/b"),
    ],
)
def test_numbers_that_are_no_dates_tell_servers_apart(files, cells):
    assert list(cell_names([*map(Path, files.split())]).values()) == cells.split()
