"""Which cells can serve each client: from a table of names and address ranges, or by distance."""

import ipaddress
import re
import socket
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import Floats, InputError
from cacheplan.tables import Alias, Table, read_table

Cells = tuple[str, ...]

_EVERYONE_ELSE = "*"
_IPV4_IN_IPV6 = 0xFFFF << 32
_LOOKS_LIKE_A_RANGE = re.compile(r"(\d+\.[\d.]*|[\da-f]*:[\da-f:.]*)\s*/.*|\d+\.[\d.]*\*.*")

_EARTH_RADIUS = 6_371_008.8  # metres, the mean
_PAIRS_AT_ONCE = 1 << 21
_POSITION = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
_SITE = {"cell": ("cell", "cell_id", "site", "site_id", "id", "name")}
_CLIENT = {"client": ("client", "client_id", "client_ip", "ip", "user", "user_id", "id", "name")}


@dataclass
class Coverage:
    """The cells of each client: by its own name or address, its narrowest range, or `*`."""

    cell_names: list[str]
    by_name: dict[str, Cells] = field(default_factory=dict)
    # By the bits that a range leaves free, then by its prefix. IPv4 lies within IPv6.
    by_range: dict[int, dict[int, Cells]] = field(default_factory=dict)
    # Positions without names, over which clients are spread.
    anonymous: list[Cells] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def everyone_else(self) -> Cells:
        return self.by_name.get(_EVERYONE_ELSE, ())

    def cells_of(self, client: str, bare: str) -> Cells:
        """The cells of a client as it is logged, or else of its `bare` address or name."""
        if self.anonymous:
            return self.anonymous[zlib.crc32(client.encode()) % len(self.anonymous)]
        name = client.casefold()
        if name not in self.by_name:
            name = bare.casefold()
        if name in self.by_name:
            return self.by_name[name]
        if self.by_range and (address := _address(name)) is not None:
            for free_bits, ranges in self.by_range.items():
                if (cells := ranges.get(address >> free_bits)) is not None:
                    return cells
        return self.everyone_else

    def cover(self, table: Table, cells_by_row: list[Cells]) -> None:
        """Cover each client of `table`. One that has several rows gets the cells of them all."""
        clients = table.names("client")
        for row, (client, cells) in enumerate(zip(clients, cells_by_row, strict=True)):
            name = client.casefold()
            if _LOOKS_LIKE_A_RANGE.fullmatch(name) or _address(name) is not None:
                free_bits, prefix = _range(name, table, row)
                ranges = self.by_range.setdefault(free_bits, {})
                ranges[prefix] = tuple(dict.fromkeys(ranges.get(prefix, ()) + cells))
            else:
                self.by_name[name] = tuple(dict.fromkeys(self.by_name.get(name, ()) + cells))
        self.by_range = dict(sorted(self.by_range.items()))


def read_coverage(path: Path) -> Coverage:
    """Read a `client, cells` table. An empty `cells` marks a client that no cell covers."""
    table = read_table(path, ["client", "cells"])
    written = table.names("cells", default="")
    cells_by_row = [split_cells(text) for text in written]
    coverage = Coverage(list(dict.fromkeys(cell for cells in cells_by_row for cell in cells)))
    if not coverage.cell_names:
        raise InputError(f"{path}: no row names a cell; add rows such as 10.1.0.0/16,north|east")
    table.reject(
        written.str.contains("[,;]"),
        lambda row: f"cells is {written[row]!r}; write several cells as north|east",
    )
    coverage.cover(table, cells_by_row)
    return coverage


def split_cells(text: str) -> Cells:
    return tuple(name for part in text.split("|") if (name := part.strip()))


def _address(text: str) -> int | None:
    with suppress(OSError, ValueError):
        if ":" in text:
            return int.from_bytes(socket.inet_pton(socket.AF_INET6, text))
        return int.from_bytes(socket.inet_pton(socket.AF_INET, text)) | _IPV4_IN_IPV6
    return None


def _range(text: str, table: Table, row: int) -> tuple[int, int]:
    try:
        network = ipaddress.ip_network(text.replace(" ", ""), strict=False)
    except ValueError:
        table.fail(row, f"client {text!r} is no address range; write one as 10.1.0.0/16")
    free_bits = network.max_prefixlen - network.prefixlen
    start = int(network.network_address) | (_IPV4_IN_IPV6 if network.version == 4 else 0)
    return free_bits, start >> free_bits


def coverage_by_distance(sites_path: Path, clients_path: Path, radius: float) -> Coverage:
    """Let each site cover the clients within `radius` metres of it."""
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
    """Read a table of positions, with its columns under our names for them."""
    spellings = {**_POSITION, **naming}
    table = read_table(path, [], [Alias(name) for names in spellings.values() for name in names])
    columns = {}
    for ours, names in spellings.items():
        if found := [name for name in names if name in table.frame.columns]:
            columns[ours] = table.frame[found[0]]
            continue
        # Reading it again with this column optional refuses a heading that misspells it.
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
