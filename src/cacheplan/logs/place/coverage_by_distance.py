"""Coverage from the positions of sites and clients: a site serves the clients within a radius."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import Floats, InputError
from cacheplan.logs.place.coverage import Cells, Coverage
from cacheplan.tables import Alias, Table, read_table

_EARTH_RADIUS = 6_371_008.8  # metres, the mean
_PAIRS_AT_ONCE = 1 << 21
_POSITION = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
_SITE = {"cell": ("cell", "cell_id", "site", "site_id", "id", "name")}
_CLIENT = {"client": ("client", "client_id", "client_ip", "ip", "user", "user_id", "id", "name")}


def coverage_by_distance(sites_path: Path, clients_path: Path, radius: float) -> Coverage:
    sites, clients = _read(sites_path, _SITE), _read(clients_path, _CLIENT)
    names = [f"site{number + 1}" for number in range(len(sites))]
    if "cell" in sites.frame.columns:
        names = sites.unique_names("cell").to_list()
    reached = _within(_on_unit_sphere(clients), _on_unit_sphere(sites), names, radius)
    if not any(reached):
        raise InputError(
            f"{clients_path}: no position is within {radius:g} m of a site in {sites_path}; "
            "check the coordinates, or raise --radius"
        )
    coverage = Coverage(names)
    coverage.figures = {
        "positions": len(reached),
        "mean_cells": sum(map(len, reached)) / len(reached),
        "uncovered_positions": reached.count(()),
    }
    if "client" in clients.frame.columns:
        coverage.cover(clients, reached)
    else:
        coverage.anonymous = reached
    return coverage


def _read(path: Path, naming: Mapping[str, tuple[str, ...]]) -> Table:
    """The table, with its columns under our names for them."""
    spellings = {**_POSITION, **naming}
    table = read_table(path, [], [Alias(name) for names in spellings.values() for name in names])
    columns = {}
    for ours, names in spellings.items():
        if found := [name for name in names if name in table.frame.columns]:
            columns[ours] = table.frame[found[0]]
            continue
        # With none of its names there, a near miss of the main one is a slip, which this refuses.
        read_table(path, [], [ours, *map(Alias, table.frame.columns)])
        if ours in _POSITION:
            raise InputError(f"{path}: no column {ours!r}; add one, in decimal degrees")
    if not len(table):
        raise InputError(f"{path}: no rows; add a row for each position")
    return replace(table, frame=pl.DataFrame(columns))


def _on_unit_sphere(table: Table) -> Floats:
    north, east = _radians(table, "latitude", 90), _radians(table, "longitude", 180)
    x, y = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)
    return np.column_stack([x, y, np.sin(north)])


def _radians(table: Table, column: str, most: int) -> Floats:
    # An angle has no thousands, so a comma can only be the decimal mark.
    text = table.names(column, default="")
    tidy = text.str.strip_chars().str.replace_many([",", "\u2212"], [".", "-"])
    degrees = tidy.cast(pl.Float64, strict=False).to_numpy()
    table.reject(
        ~(np.abs(degrees) <= most),
        lambda row: f"{column} is {text[row]!r}; write decimal degrees from -{most} to {most}",
    )
    return np.asarray(np.radians(degrees), np.float64)


def _within(clients: Floats, sites: Floats, names: list[str], radius: float) -> list[Cells]:
    """The sites within `radius` of each client, along the surface of the Earth."""
    chord = 2 * np.sin(min(radius / _EARTH_RADIUS, np.pi) / 2)
    # Measuring from a site keeps the squares small, and so keeps metres out of the rounding.
    clients, sites = clients - sites[0], sites - sites[0]
    reached: list[Cells] = []
    step = max(1, _PAIRS_AT_ONCE // len(sites))
    for begin in range(0, len(clients), step):
        some = clients[begin : begin + step]
        squares = (some**2).sum(1)[:, None] + (sites**2).sum(1) - 2 * some @ sites.T
        reached += [tuple(names[s] for s in np.flatnonzero(near)) for near in squares <= chord**2]
    return reached
