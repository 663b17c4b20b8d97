"""Where the servers are. Nothing but the edges table decides where a request goes."""

import re
from collections.abc import Sequence
from ipaddress import IPv6Address
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import normalize

from cacheplan.model.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from cacheplan.model.table import Table

EDGE_COLUMNS = ("cell", "url")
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
        """As in a Host header."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port in (80, 443) else f"{host}:{self.port}"


def parse_address(text: str) -> Address | None:
    """`[http[s]://]HOST[:PORT]`, or None if `text` is anything else."""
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


def edge_addresses(table: "Table", cells: Sequence[str]) -> dict[str, Address]:
    """The server of each of `cells`, in their order."""
    # Some systems save an accented letter as two characters.
    known = {normalize("NFC", cell): cell for cell in cells} | {cell: cell for cell in cells}
    found: dict[str, Address] = {}
    owners: dict[Address, str] = {}
    rows = zip(table.unique_names("cell"), table.names("url"), strict=True)
    for row, (name, url) in enumerate(rows):
        cell = known.get(name) or known.get(normalize("NFC", name))
        if cell is None:
            hint = did_you_mean(name, cells)
            table.fail(row, f"the problem has no cell {name!r}{hint}; correct or remove the row")
        if cell in found:
            table.fail(row, f"cell {cell!r} has a row already; remove one")
        address = parse_address(url)
        if address is None:
            # The value is left out of the message, as it may hold a password.
            table.fail(row, "url must be a server's address alone, such as http://10.0.0.7:6081")
        if owners.setdefault(address, cell) != cell:
            table.fail(row, f"cell {owners[address]!r} has this url too; give each its own server")
        found[cell] = address
    missing = [cell for cell in cells if cell not in found]
    if missing:
        more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise InputError(f"{table.source}: no url for cell {missing[0]!r}{more}; add a row a cell")
    return {cell: found[cell] for cell in cells}
