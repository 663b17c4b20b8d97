from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cacheplan import InputError
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

LARGE = Shape(cells=7, contents=200, requests=40_000)


def widths(problem):
    return problem.requests["cells"].str.count_matches("|", literal=True).to_numpy() + 1


def test_the_seed_decides_the_problem():
    shape = Shape(3, 20, 50)
    assert generate(shape, 5).requests.equals(generate(shape, 5).requests)
    assert not generate(shape, 5).requests.equals(generate(shape, 6).requests)


@pytest.mark.parametrize(("share", "ratio"), [(0, 1), (0.2, 3), (0.6, 1 / 3), (1, 0)])
def test_shares_of_pairs_and_triples(share, ratio):
    found = widths(generate(replace(LARGE, multi_cell=share, triple_ratio=ratio)))
    expected = 1 - share, share / (1 + ratio), share * ratio / (1 + ratio)
    assert np.bincount(found, minlength=4)[1:] / len(found) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("cells", "pairs", "triples"), [(1, 0, 0), (2, 1, 0), (3, 3, 1), (7, 12, 6), (19, 42, 24)]
)
def test_cells_form_a_honeycomb(cells, pairs, triples):
    problem = generate(replace(LARGE, cells=cells, requests=5_000))
    areas = problem.requests.group_by(pl.Series("width", widths(problem))).n_unique()
    found = dict(areas.select("width", "cells").rows())
    assert [found.get(width, 0) for width in (1, 2, 3)] == [cells, pairs, triples]


def test_deadlines_and_capacities():
    problem = generate(replace(LARGE, slack=4, slots=9, cache=0.25, backhaul=0.125))
    requests, total = problem.requests, problem.contents["size"].sum()
    assert set(requests["deadline"] - requests["slot"]) == {0, 1, 2, 3, 4}
    assert requests["deadline"].max() == 8
    assert set(problem.contents["size"]) == set(range(1, 11))
    assert problem.cells.row(6)[1:] == (total // 4, total // 8)


def test_zipf_popularity_and_pareto_sizes():
    problem = generate(replace(LARGE, contents=20_000, zipf=1.0, size_tail=1.0))
    counts = np.bincount(problem.arrays.request_content)
    assert counts[0] / counts[3] == pytest.approx(4, rel=0.1)
    assert (problem.contents["size"] >= 10).mean() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    "change",
    [{"cells": 0}, {"requests": 10**12}, {"multi_cell": 1.5}, {"zipf": -1}, {"size_tail": 0}],
)
def test_a_bad_shape_names_its_fault(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))} is "):
        replace(LARGE, **change)
