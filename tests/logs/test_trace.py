from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cacheplan import InputError
from cacheplan.logs import catalog, trace
from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.parse import frames
from cacheplan.logs.trace import read_trace


@pytest.mark.parametrize("seed", range(4))
def test_a_trace_made_in_small_pieces_equals_the_obvious_one(seed, monkeypatch):
    monkeypatch.setattr(catalog, "ITEMS_AT_ONCE", 150)
    monkeypatch.setattr(frames, "ROWS_AT_ONCE", 170)
    random = np.random.default_rng(seed)
    times, names = random.integers(1, 3 + 200 * seed, 900), random.integers(10, 99, 900)
    sizes = random.integers(0, 9, 900) * (names > 14)
    cells = random.choice(["x", "y", "x|y", "z"], 900)
    log = pl.DataFrame({"time": times, "id": names, "size": sizes, "cell": cells})
    found = read_trace(read_options_of(log))

    largest = {name: sizes[names == name].max() for name in names}
    rows = sorted((row for row in log.rows() if largest[row[1]]), key=lambda row: row[0])
    name_of = list(map(int, found.catalog.content_names))
    cells_of = [{found.catalog.cell_names[cell] for cell in area} for area in found.catalog.areas]
    assert [
        (time, name_of[content], cells_of[area])
        for time, content, area in zip(found.time, found.content, found.area, strict=True)
    ] == [(time, name, set(cell.split("|"))) for time, name, _, cell in rows]
    so_far, steps = {}, set()
    for time, name, size, _ in sorted(rows, key=lambda row: (row[0], -row[2])):
        if size > so_far.get(name, 0):
            so_far[name] = size
            steps.add((time, name_of.index(name), size))
    assert list(zip(*found.size_steps, strict=True)) == sorted(steps)
    asked = [{name for _, name, _, cells in rows if cell in cells} for cell in "xyz"]
    assert found.extent.footprint == np.mean([sum(map(largest.get, some)) for some in asked])


def test_too_many_requests_are_refused_with_a_sample_that_fits(monkeypatch):
    monkeypatch.setattr(trace, "MOST_REQUESTS", 100)
    log = pl.DataFrame({"time": range(1000), "id": range(1000)})
    with pytest.raises(InputError, match=r"about 1,000 requests.*--sample 5%"):
        read_trace(read_options_of(log))
    assert len(read_trace(read_options_of(log, sample="5%")).time) <= 100


def test_python_values_mean_what_the_flags_do():
    flags = read_options_of(
        ["a.log"], since="2026-03-01", until="2026-03-02T06:00Z", sample="10%",
        default_size="1kB", column=["time=1"], radius="0.15km",
    )  # fmt: skip
    values = read_options_of(
        "a.log", since=date(2026, 3, 1), until=datetime(2026, 3, 2, 6, tzinfo=UTC), sample=0.1,
        default_size=1000, column={"time": 1}, radius=150,
    )  # fmt: skip
    assert vars(flags) == vars(values)
    with pytest.raises(TypeError, match="did you mean 'sample'"):
        read_options_of("a.log", sampel=1)


def test_a_pandas_frame_with_a_zoned_time_index():
    index = pd.date_range("2026-03-01 01:00", periods=3, freq="h", tz="Europe/Oslo")
    log = pd.DataFrame({"url": ["/a", "/b", "/a"], "bytes": [5, 7, None]}, index=index)
    found = read_trace(read_options_of(log))
    assert found.time.tolist() == [stamp.timestamp() for stamp in index]
    assert found.catalog.size.tolist() == [5, 7]
