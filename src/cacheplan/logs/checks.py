"""Warn of signs that logs were misread: in their columns, names, bytes and clients."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from cacheplan.base import Floats, counted, format_share, format_size
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.catalog import Catalog
from cacheplan.logs.cells.placing import AreaFinder
from cacheplan.logs.clean.fields import text_of
from cacheplan.logs.parse.columns import SIZES, column_flag
from cacheplan.logs.parse.shapes import ADDRESSES
from cacheplan.logs.parse.usual_names import PATHS_ALONE
from cacheplan.logs.source import Format
from cacheplan.logs.urls import Naming
from cacheplan.tables import column_key

_LEAST_NAMES = 4
_STRETCHES, _NAMES_A_STRETCH = 40, 500
_MOST_SUGGESTED = 8
_SIZES_ALIKE = 0.05  # some logs count the headers, which vary a little
_FAR = 2.0  # times the bytes sent, or as many times less
_SHARE_WORTH_A_WARNING = 0.05
_LOST_WITHOUT = {"status": "errors", "method": "POSTs"}
_LIKE_A_COUNT = r"(?i)(?<![a-z])(count|hits|requests|reqs|views|n)(?![a-z])|(?-i:[a-z]Count$)"
_NEARLY_ALL = 0.9
_LEAST_ROWS = 5
_CLIENTS_TALLIED = 16


def check_columns(first: pl.DataFrame, form: Format, accounting: Accounting) -> None:
    """Warn of columns that are missing or in doubt, by the `first` fields of a log."""
    columns = form.columns
    found = columns.found
    for doubt in _doubts(first, form):
        accounting.warn(f"{columns.path} {doubt}")
    if "likely_host" in first.columns and first["likely_host"].n_unique() > 1:
        accounting.assume("The column 'host' is the site, and part of each name (--column host=).")
    has_query = found.keys() & {"query", "target"}
    if column_key(found.get("content", "")) in PATHS_ALONE and not has_query:
        accounting.assume(
            f"{found['content']!r} has no query, so URLs that differ only in theirs are one "
            "content (--column query=NAME)."
        )


def _doubts(first: pl.DataFrame, form: Format) -> Iterator[str]:
    columns = form.columns
    if "content" not in first.columns:
        return
    filled = {*first.columns, *columns.chosen}
    if not filled & set(SIZES):
        yield "has no size column that we know; name one with --column size=NAME"
    for role in (role for role in SIZES if role in first.columns):
        sizes = first[role].head(1000).cast(pl.String)
        if len(like_bits := sizes.filter(sizes.str.contains(r"[KMGTP]b\s*$"))):
            yield f"has sizes such as {like_bits[0]!r}, which are read as bytes and not as bits"
    content = first["content"].head(1000).cast(pl.String)
    if "request" in filled or content.str.contains("^[A-Z]{3,10} ").any():
        filled.add("method")
    missing = [role for role in _LOST_WITHOUT if role not in filled]
    bare_trace = len(missing) > 1 and not (columns.spare() or content.str.contains("/").any())
    if missing and form.of_http and not bare_trace:
        yield (
            f"has no {' or '.join(missing)} that we know, so any "
            f"{' and '.join(map(_LOST_WITHOUT.__getitem__, missing))} count as requests; name "
            f"{'them' if missing[1:] else 'it'} with "
            f"{' '.join(f'--column {role}=NAME' for role in missing)}, or give an empty NAME"
        )
    hosts = text_of(first, "vague_host").drop_nulls().unique()
    if len(hosts) > 1 and not hosts.str.contains(f"^{ADDRESSES}$").all():
        yield (
            "has a column 'host', which was kept out of the contents' names; say what it is with "
            "--column host=host (the site) or --column client=host"
        )
    counts = [name for name in columns.spare() if re.search(_LIKE_A_COUNT, name)]
    if counts and not filled & {"count", "client"}:
        yield (
            f"has a column {counts[0]!r}, which was not used; if it counts the requests in each "
            f"row, say {column_flag('count', counts[0])}"
        )


def check_names(catalog: Catalog, accounting: Accounting) -> None:
    """Warn where one content may have several names, or several contents one."""
    names = catalog.content_names
    from_squid = any(file["format"] == "squid" for file in accounting.files)
    if from_squid and (stripped := int(names.str.ends_with("?").sum())):
        accounting.warn(
            f"Squid left the query out of {counted(stripped, 'URL')}, so different contents share "
            "a name; set `strip_query_terms off` in squid.conf"
        )
    if parameters := _needless_parameters(names, catalog.size):
        flags = " ".join(f"--ignore-param {shlex.quote(name[:60])}" for name in parameters)
        accounting.warn(
            "most names differ only in query parameters, as signed or tracked URLs do; if the "
            f"cache ignores them, so should we: {flags}"
        )
    kinds = names.str.starts_with("/").sum(), names.str.contains("^https?://").sum()
    if min(kinds) > _SHARE_WORTH_A_WARNING * len(names):
        accounting.warn(
            "some rows name a host and others do not, so one content may have two names; log the "
            "host in every row, and name it with --column host=NAME"
        )


def _needless_parameters(names: pl.Series, size: Floats) -> list[str]:
    """The parameters that vary for one path and one size, if they make most names unique."""
    if len(names) < _LEAST_NAMES or names.str.contains("?", literal=True).sum() * 2 < len(names):
        return []
    # Names are sorted, so a stretch of them keeps together those that share a path.
    at = np.flatnonzero(np.arange(len(names)) % _period(len(names)) < _NAMES_A_STRETCH)
    path, query = names.gather(at).str.splitn("?", 2).struct.unnest()
    rows = pl.DataFrame(
        {"path": path, "size": np.log(size[at]) // _SIZES_ALIKE, "pair": query.str.split("&")}
    )
    pairs = rows.explode("pair").drop_nulls("pair")
    by_parameter = pairs.group_by(name=pl.col("pair").str.extract("^([^=]*)")).agg(
        values=pl.struct("path", "size", "pair").n_unique(),
        answers=pl.struct("path", "size").n_unique(),
    )
    varying = by_parameter.filter(pl.col("values") >= 1.5 * pl.col("answers"), pl.col("name") != "")
    found = varying.sort("values", "name", descending=[True, False])["name"].head(_MOST_SUGGESTED)
    left = Naming(ignore_param=found.to_list()).of(names.gather(at)).n_unique()
    return sorted(found) if left * 2 <= len(at) else []


def _period(names: int) -> int:
    return max(_NAMES_A_STRETCH, names // _STRETCHES)


def check_bytes(catalog: Catalog, requests: Floats, sent: float, accounting: Accounting) -> None:
    """Warn where the requests, at their contents' sizes, are far from the bytes `sent`."""
    modelled = float(requests @ catalog.size)
    if not sent or 1 / _FAR <= modelled / sent <= _FAR:
        return
    cause = (
        "answers without a body (304), broken-off downloads and partial viewings each count as a "
        "whole content, and each name has its largest size"
        if modelled > sent
        else "a content's complete answers may all be broken off, or its viewers share one address"
    )
    accounting.warn(
        f"the requests as modelled come to {format_size(modelled)}, but the logs say that "
        f"{format_size(sent)} were sent: {cause}"
    )


class ClientCheck:
    """Looks for signs that the wrong field was taken as the client. It keeps only hashes."""

    def __init__(self, areas: AreaFinder) -> None:
        self._areas = areas
        self._uncovered: list[pl.Series] = []
        self._busiest: Counter[int] = Counter()
        self._rows = self._asking = 0

    def add(self, rows: pl.DataFrame) -> None:
        """Tally a batch's clients, if a coverage or ranges depend on them."""
        if "client" not in rows.columns:
            return
        if self._areas.coverage:
            uncovered = rows["client"].filter(rows["skipped"] == SkipReason.UNCOVERED_CLIENT)
            self._uncovered.append(uncovered.hash().unique())
            if sum(map(len, self._uncovered)) >= 2 * len(self._uncovered[0]):
                self._uncovered = [pl.concat(self._uncovered).unique()]
        elif not rows["ranged"].any():
            return
        clients = rows["client"].filter(rows["requests"] > 0).hash()
        self._rows += int((rows["skipped"] == SkipReason.USED).sum())
        self._asking += len(clients)
        # If one client has nearly all rows, it is among any three rows of most batches.
        for client in set(clients.gather_every(len(clients) // 3 + 1)):
            self._busiest[client] += int((clients == client).sum())
        self._busiest = Counter(dict(self._busiest.most_common(_CLIENTS_TALLIED)))

    def warn(self, accounting: Accounting, forwarded: str | None) -> None:
        """Give the warnings. `forwarded` names a column that has the client behind a proxy."""
        accounting.uncovered_clients = (
            pl.concat(self._uncovered).n_unique() if self._uncovered else 0
        )
        flag = column_flag("client", forwarded or "NAME")
        hint = f"if the field is a proxy's address, name the right one with {flag} (see --preview)"
        if accounting.uncovered_clients:
            accounting.warn(
                f"left out {counted(accounting.skipped['uncovered_client'], 'row')} from "
                f"{counted(accounting.uncovered_clients, 'client')} that no cell covers"
            )
        if self._rows < _LEAST_ROWS:
            return
        if (
            share := max(self._busiest.values(), default=0) / max(_LEAST_ROWS, self._asking)
        ) > _NEARLY_ALL:
            accounting.warn(f"{format_share(share, 0)} of the requests have one client; {hint}")
        if (share := self._areas.rows_of_everyone_else / self._rows) > _NEARLY_ALL:
            accounting.warn(
                f"{format_share(share, 0)} of the requests fall to '*' in the coverage; check that "
                f"it names the log's clients, or {hint}"
            )
