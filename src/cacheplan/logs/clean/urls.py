"""The method and the content's name of each row, from whichever fields hold their parts."""

import polars as pl

from cacheplan.logs.clean.fields import column_of, text_of
from cacheplan.logs.urls import Naming, canonical_hosts, canonical_names

_REQUEST_LINE = r"^(?P<method>[A-Z]{3,10}) +(?P<target>(?:/|\*|\S+:).*?)(?: +HTTP/[0-9.]+)?$"
_URL_PARTS = {"host", "likely_host", "request"}
_ABSOLUTE = r"^[A-Za-z][A-Za-z0-9+.-]*://"
# CloudFront and S3 encode these once more. The rest of their list must stay encoded in a URL.
_ENCODED_AGAIN = {f"%{ord(mark):02{case}}": mark for mark in "%'[\\]^`{|}~" for case in "xX"}


def method_and_name(fields: pl.DataFrame, naming: Naming) -> tuple[pl.Series, pl.Series]:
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
    """nginx's `$uri` has lost the query, and may be rewritten. A whole URL has the host."""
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
