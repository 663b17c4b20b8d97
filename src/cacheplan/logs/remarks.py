"""What to tell the user about a log's columns, and about the contents of all the logs."""

import re
import shlex
from collections.abc import Iterator

import polars as pl

from cacheplan.base import Floats, counted, format_size
from cacheplan.logs.accounting import Accounting
from cacheplan.logs.catalog import Catalog
from cacheplan.logs.clean.fields import text_of
from cacheplan.logs.clean.parameters import needless_parameters
from cacheplan.logs.parse.columns import SIZES, column_flag
from cacheplan.logs.parse.shapes import ADDRESSES
from cacheplan.logs.parse.usual_names import PATHS_ALONE
from cacheplan.logs.source import Format
from cacheplan.tables import column_key

_FAR = 2.0  # times the bytes sent, or as many times less
_SHARE_WORTH_A_WARNING = 0.05
_LOST_WITHOUT = {"status": "errors", "method": "POSTs"}
_LIKE_A_COUNT = r"(?i)(?<![a-z])(count|hits|requests|reqs|views|n)(?![a-z])|(?-i:[a-z]Count$)"


def remark_on_columns(first: pl.DataFrame, form: Format, accounting: Accounting) -> None:
    """By the `first` fields of a log."""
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


def remark_on_names(catalog: Catalog, accounting: Accounting) -> None:
    names = catalog.content_names
    from_squid = any(file["format"] == "squid" for file in accounting.files)
    if from_squid and (stripped := int(names.str.ends_with("?").sum())):
        accounting.warn(
            f"Squid left the query out of {counted(stripped, 'URL')}, so different contents share "
            "a name; set `strip_query_terms off` in squid.conf"
        )
    if parameters := needless_parameters(names, catalog.size):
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


def remark_on_bytes(
    catalog: Catalog, requests: Floats, sent: float, accounting: Accounting
) -> None:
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
