"""The edges table, which gives each cell's server. Nothing else decides where a request goes."""

import re
from collections.abc import Sequence
from ipaddress import IPv6Address
from typing import NamedTuple
from unicodedata import normalize

from cacheplan.base import InputError, did_you_mean
from cacheplan.tables import StrPath, Table, read_table

_ADDRESS = re.compile(
    r"(?:(?P<scheme>https?)://)?"
    r"(?:(?P<name>(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)|\[(?P<ipv6>[0-9a-f:.]+)\])"
    r"(?::(?P<port>\d{1,5}))?/?",
    re.ASCII,
)
_LONGEST_ADDRESS = 280


class Address(NamedTuple):
    host: str
    port: int
    tls: bool

    @property
    def authority(self) -> str:
        """The host and port, as a Host header gives them."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port in (80, 443) else f"{host}:{self.port}"


def parse_address(text: str) -> Address | None:
    """Read `[http[s]://]HOST[:PORT]`. Returns None if `text` is anything else."""
    match = _ADDRESS.fullmatch(text.lower()) if len(text) <= _LONGEST_ADDRESS else None
    if not match:
        return None
    tls = match["scheme"] == "https"
    port = int(match["port"] or (443 if tls else 80))
    try:
        host = match["name"] or str(IPv6Address(match["ipv6"]))
    except ValueError:
        return None
    return Address(host, port, tls) if 0 < port < 65536 else None


KINDS = ("varnish", "http")
_PURGE = re.compile(r"([A-Za-z]+)\s+(/[!-z|~]*)?\{path\}([!-z|~]*)")


class Purge(NamedTuple):
    """The request that expires a path: `method`, and the path between `prefix` and `suffix`."""

    method: str
    prefix: str = ""
    suffix: str = ""


class Edge(NamedTuple):
    """One row of the edges table."""

    address: Address
    kind: str = "varnish"
    purge: Purge = Purge("PURGE")


def read_edges(path: StrPath, cells: Sequence[str] | None = None) -> dict[str, Edge]:
    """The server of each of `cells`, in their order; by default, of each cell in the table."""
    table = read_table(path, ("cell", "url"), ("kind", "purge"))
    names = table.unique_names("cell").to_list()
    cells = names if cells is None else cells
    # Some systems save an accented letter as two characters.
    known = {normalize("NFC", cell): cell for cell in cells} | {cell: cell for cell in cells}
    found: dict[str, Edge] = {}
    owners: dict[Address, str] = {}
    columns = table.names("url"), table.names("kind", "varnish"), table.names("purge", "")
    for row, (name, url, kind, purge) in enumerate(zip(names, *columns, strict=True)):
        cell = known.get(name) or known.get(normalize("NFC", name))
        if cell is None:
            hint = did_you_mean(name, cells)
            table.fail(row, f"the problem has no cell {name!r}{hint}; correct or remove the row")
        if cell in found:
            table.fail(row, f"cell {cell!r} has a row already; remove one")
        found[cell] = edge = _edge(table, row, url, kind, purge)
        if owners.setdefault(edge.address, cell) != cell:
            owner = owners[edge.address]
            table.fail(row, f"cell {owner!r} has this url too; give each its own server")
    missing = [cell for cell in cells if cell not in found]
    if missing:
        more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise InputError(f"{table.source}: no url for cell {missing[0]!r}{more}; add a row a cell")
    if not found:
        raise InputError(f"{table.source} has no rows; add one such as north,http://10.0.0.7:6081")
    return {cell: found[cell] for cell in cells}


def _edge(table: Table, row: int, url: str, kind: str, purge: str) -> Edge:
    # A url and a purge are left out of the messages, as they may hold a password.
    address = parse_address(url)
    if address is None:
        table.fail(row, "url must be a server's address alone, such as http://10.0.0.7:6081")
    if kind.lower() not in KINDS:
        table.fail(row, f"kind is {kind!r}; write varnish, or http for any cache that can purge")
    if not purge:
        return Edge(address, kind.lower())
    if kind.lower() != "http":
        table.fail(row, "purge is for servers of kind http; set the kind, or leave purge empty")
    parts = _PURGE.fullmatch(purge)
    if parts is None:
        table.fail(row, "purge must be a method and a path, as in PURGE {path} or GET /purge{path}")
    return Edge(address, "http", Purge(parts[1].upper(), parts[2] or "", parts[3]))
