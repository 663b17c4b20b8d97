"""A row's text, numbers, status, client, method and name, from whichever fields hold them."""

import numpy as np
import polars as pl

from cacheplan.base import MAX_NUMBER, read_logged_sizes
from cacheplan.logs.parse.shapes import ADDRESS
from cacheplan.logs.urls import Naming, canonical_hosts, canonical_names

BAD_NUMBER = -np.inf
_NO_VALUE = ["", "-", "na", "n/a", "#n/a", "nan", "null", "(null)", "none", "\\n"]
_REQUEST_LINE = r"^(?P<method>[A-Z]{3,10}) +(?P<target>(?:/|\*|\S+:).*?)(?: +HTTP/[0-9.]+)?$"
_URL_PARTS = {"host", "likely_host", "request"}
_ABSOLUTE = r"^[A-Za-z][A-Za-z0-9+.-]*://"
# CloudFront and S3 encode these once more. The rest of their list must stay encoded in a URL.
_ENCODED_AGAIN = {f"%{ord(mark):02{case}}": mark for mark in "%'[\\]^`{|}~" for case in "xX"}


def column_of(fields: pl.DataFrame, role: str) -> pl.Series:
    """The field of `role`, or nulls if the log does not have it."""
    if role in fields.columns:
        return fields[role]
    return pl.repeat(None, len(fields), dtype=pl.String, eager=True)


def text_of(fields: pl.DataFrame, role: str) -> pl.Series:
    """The field of `role` as text, with null where it is empty or a dash."""
    given = column_of(fields, role)
    text = given.cast(pl.String)
    if (
        given.dtype.is_numeric()
        or text.null_count() == len(text)
        or not (text.str.len_bytes() < 2).any()
    ):
        return text
    return text.zip_with((text != "") & (text != "-"), text.clear(1))


def numbers_of(fields: pl.DataFrame, role: str) -> pl.Series:
    """A field of sizes or counts: null if there is none, and `BAD_NUMBER` if it is unreadable."""
    given = column_of(fields, role)
    given = given if given.dtype.is_numeric() else given.cast(pl.String)
    size = given.cast(pl.Float64, strict=False)
    if size.null_count() > given.null_count():
        odd = given.filter(size.is_null() & (given != "-") & (given != "")).unique()
        if len(odd):
            size = size.fill_null(given.replace_strict(odd, _spelled_numbers(odd), default=None))
    size = size.fill_nan(None)
    return size.set((size > MAX_NUMBER).fill_null(False), BAD_NUMBER)


def _spelled_numbers(written: pl.Series) -> pl.Series:
    has_no_value = written.str.strip_chars().str.to_lowercase().is_in(_NO_VALUE)
    return read_logged_sizes(written).fill_null(BAD_NUMBER).set(has_no_value, None)


def statuses_of(fields: pl.DataFrame) -> tuple[pl.Series, str | None]:
    """Each row's HTTP status, and the first logged value that is no such code."""
    given = column_of(fields, "status")
    status = given.cast(pl.Int32, strict=False)
    if status.null_count() == given.null_count():
        return status, None
    text = given.cast(pl.String)
    status = status.fill_null(text.str.extract(r"\b([0-9]{3})\b").cast(pl.Int32))
    odd = text.filter(status.is_null() & ~text.str.to_lowercase().is_in(_NO_VALUE))
    return status, odd[0] if len(odd) else None


def clients_of(fields: pl.DataFrame) -> pl.Series:
    """Each row's client, as a bare address if it is one."""
    client = text_of(fields, "client")
    if "peer" in fields.columns:
        client = client.fill_null(text_of(fields, "peer"))
    if not client.str.contains("[:,]").any():
        return client
    # Anything but an address may be a name that holds such marks.
    is_address = client.str.contains(rf"^(?:unknown, ?)*{ADDRESS} ?(?:,|$)").fill_null(False)
    return bare_clients(client).zip_with(is_address, client)


def bare_clients(clients: pl.Series) -> pl.Series:
    """Each client without a port, and without the proxies that a forwarded list has after it."""
    first = clients.str.replace(r"^(?:unknown, ?)*([^,]*).*", "${1}").str.strip_chars()
    return first.str.replace(r"^(?:\[(.+)\](?::[0-9]+)?|([^:]+):[0-9]+)$", "${1}${2}")


def method_and_name(fields: pl.DataFrame, naming: Naming) -> tuple[pl.Series, pl.Series]:
    """Each row's method, and the canonical name of its content."""
    method, name = text_of(fields, "method"), text_of(fields, "content")
    if column_of(fields, "content").dtype.is_numeric() and not _URL_PARTS & set(fields.columns):
        return method, name
    if name.str.contains(" ", literal=True).any():
        line = name.str.extract_groups(_REQUEST_LINE).struct.unnest()
        method, name = method.fill_null(line["method"]), line["target"].fill_null(name)
    if "request" in fields.columns:
        request = text_of(fields, "request")
        method = method.fill_null(request.str.extract(r"^([A-Z]{3,10})(?: |$)"))
        if "target" in fields.columns:
            name = _as_requested(name, request)
    host = _host(fields)
    if host is not None and not name.str.starts_with("/").all():
        name = _rooted(name, host)
    if "query" in fields.columns:
        query = text_of(fields, "query").str.strip_prefix("?")
        lacking = name.str.contains(r"^[^?]*/[^?]*$") & (query != "")
        name = (name + "?" + query).zip_with(lacking.fill_null(False), name)
    if "encoded_again" in fields.columns:
        name = name.str.replace_many(_ENCODED_AGAIN)
    return method, canonical_names(name, host, naming)


def _as_requested(name: pl.Series, request: pl.Series) -> pl.Series:
    """The target of the request line, because nginx's `$uri` has no query and may be rewritten.

    A `name` that is a whole URL keeps its host and path.
    """
    target = request.str.extract(r"^(?:[A-Z]{3,10} +)?(/.*?)(?: +HTTP/[0-9.]+)?$")
    whole = (name.str.replace(r"\?.*", "") + target.str.extract(r"(\?.*)")).fill_null(name)
    return whole.zip_with(name.str.contains(_ABSOLUTE).fill_null(False), target.fill_null(name))


def _host(fields: pl.DataFrame) -> pl.Series | None:
    role = next((role for role in ("host", "likely_host") if role in fields.columns), None)
    if role is None:
        return None
    host = canonical_hosts(text_of(fields, role))
    # Without a dot, a plain `host` is rather the machine that wrote the line.
    return host if role == "host" else host.str.extract(r"^(.*\..*)$")


def _rooted(name: pl.Series, host: pl.Series) -> pl.Series:
    """Add the first slash of a path, which Akamai and S3 omit."""
    rooted = name.str.starts_with("/") | name.str.contains(_ABSOLUTE) | host.is_null()
    path = "/" + name.str.strip_prefix(host + "/")
    return name.zip_with(rooted.fill_null(True), path)
