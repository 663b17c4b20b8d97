"""Which cells can serve each client: from a table of names and address ranges, or by distance."""

import ipaddress
import re
import socket
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cacheplan.base import InputError
from cacheplan.tables import Table, read_table

Cells = tuple[str, ...]

_EVERYONE_ELSE = "*"
_IPV4_IN_IPV6 = 0xFFFF << 32
_WITH_PORT = re.compile(r"\[(.+)\](?::\d+)?|([^:]+):\d+")
_LOOKS_LIKE_A_RANGE = re.compile(r"(\d+\.[\d.]*|[\da-f]*:[\da-f:.]*)\s*/.*|\d+\.[\d.]*\*.*")


@dataclass
class Coverage:
    """A client's own name or address comes first, then its narrowest range, then `*`."""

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

    def cells_of(self, client: str) -> Cells:
        if self.anonymous:
            return self.anonymous[zlib.crc32(client.encode()) % len(self.anonymous)]
        name = client.casefold()
        if name not in self.by_name:
            name = _bare(name)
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
    """A `client, cells` table. An empty `cells` marks a client that no cell covers."""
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


def _bare(client: str) -> str:
    """Without a port, and without the proxies that X-Forwarded-For lists after the client."""
    client = client.partition(",")[0].strip()
    found = ":" in client and _WITH_PORT.fullmatch(client)
    return found[1] or found[2] if found else client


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
