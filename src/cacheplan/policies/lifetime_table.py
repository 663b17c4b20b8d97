"""A table of lifetimes by URL, written as CSV or as maps for the nginx at the origin."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from cacheplan.base import InputError
from cacheplan.folders import check_writable, write_csv, write_text
from cacheplan.logs import split_url
from cacheplan.scenario import UrlRule
from cacheplan.tables import StrPath

CDN_HEADERS_NOTE = (
    "By their docs, nginx, Varnish, Cloudflare, CloudFront and Fastly obey the s-maxage, or else "
    "the max-age, of the origin's Cache-Control header, unless a lifetime set at the cache or a "
    "header such as Surrogate-Control or CDN-Cache-Control overrides it; Akamai obeys them only "
    "when set to honor the origin's Cache-Control. We have not run on those four CDNs."
)

_NGINX_ENDINGS = ".conf", ".map"
_PLAIN_NAME = r"^(?:https?://[a-z0-9.-]{0,99}[a-z0-9]/)?[A-Za-z0-9_/.?=&%,-]{1,200}$"
_NGINX_TITLE = "# Lifetimes written by cacheplan, for the nginx at the origin.\n"

# Hiding the upstream's header and adding a new one would be simpler. But before nginx 1.23,
# $upstream_http_cache_control holds only the first of several lines, and a `private` on the second
# would be lost. `expires` replaces all the lines, and does nothing when it is `off`.
_NGINX_MAPS = r"""#
# Include this file at the end of the http block, after any map_hash_* setting. Then add both of
# these lines to each location that passes requests to the application:
#
#     expires $cacheplan_expires;
#     add_header Cache-Control $cacheplan_directives;
#
# A location with an add_header line inherits no others, so repeat there any that it inherited.
# The maps replace an s-maxage or max-age that the application sends. They never add a lifetime.
#
# Where nginx itself sets the lifetime, as with "expires 10m;" for static files, write in place of
# that line "set $cacheplan_usual 600; expires $cacheplan_seconds;", with its lifetime in seconds.

# The answer's Cache-Control, if it is a successful read that sets no cookie.
map "$request_method $status $sent_http_set_cookie" $cacheplan_header {
    "~^(?:GET|HEAD) (?:200|206|304) $" $sent_http_cache_control;
}

# Its lifetime in a shared cache. It is empty if the answer must be left as it is: for one of these
# directives, for a header that is in doubt, or for another header that a CDN obeys first.
map "$cacheplan_header\n$sent_http_surrogate_control $sent_http_edge_control
     $sent_http_cdn_cache_control $sent_http_cloudflare_cdn_cache_control" $cacheplan_today {
    "~*private|no-store|no-cache|must-revalidate|proxy-revalidate" "";
    "~*^.*\x22|(max-age|s-maxage).*\1|[^ ,](?:max-age|s-maxage)" "";
    "~*(?:max-age|s-maxage)(?!=\d{1,10} *[,\n])" "";
    "~*\n[\s\S]*max-?age" "";
    "~*s-maxage=(\d+)" $1;
    "~*max-age=(\d+)" $1;
}

# The new lifetime, if the URL has a row that replaces today's.
map $cacheplan_today $cacheplan_lookup {
    "~^(?:@CLASSES@)$" "$cacheplan_today $cacheplan_row";
}
map $cacheplan_lookup $cacheplan_ttl {
    "~^(\d+) \1 (\d+)$" $2;
}

# The max-age to send. Beside an s-maxage it is for browsers alone, and stays as it is. But it
# is at least 1, since an nginx cache stores nothing after a header line of max-age=0.
map "$cacheplan_ttl $cacheplan_header" $cacheplan_expires {
    "~^ " off;
    "~*^(?=.*s-maxage).*max-age=0*([1-9]\d*)" $1;
    "~*s-maxage" 1;
    default $cacheplan_ttl;
}

# The other directives, which "expires" removes, with the new lifetime in any s-maxage.
map $cacheplan_header $cacheplan_others {
    "~*^max-age=\d+[ ,]*(.*)" $1;
    "~*^(.*?)[ ,]+max-age=\d+(.*)" $1$2;
    default $cacheplan_header;
}
map "$cacheplan_ttl $cacheplan_others" $cacheplan_directives {
    "~^ " "";
    "~*^(\d+) (.*s-maxage=)\d+(.*)" $2$1$3;
    default $cacheplan_others;
}

# The lifetime for a location that sets $cacheplan_usual.
map "" $cacheplan_usual {
    default off;
}
map "$cacheplan_usual $cacheplan_row" $cacheplan_seconds {
    "~^(\d+) \1 (\d+)$" $2;
    default $cacheplan_usual;
}

# Each row is a URL, today's lifetime and the new one. The first match counts. Rows are regular
# expressions because plain strings would ignore letter case, and need larger hash tables.
"""


class Lifetime(NamedTuple):
    """One row of the table. Times are in seconds."""

    pattern: str  # as in a `UrlRule`
    ttl: int
    replaces: float  # today's lifetime of the row's class


def can_be_pattern(names: pl.Series) -> pl.Series:
    """Whether each content's name is also a valid pattern, without stars, that matches it."""
    plain = names.str.contains(_PLAIN_NAME).fill_null(False)
    others = names.filter(~plain).drop_nulls()
    valid = others.filter(pl.Series(map(_is_own_pattern, others), dtype=pl.Boolean))
    return plain | names.is_in(valid.implode()).fill_null(False)


def _is_own_pattern(name: str) -> bool:
    url = split_url(name)
    if url and not (url.scheme in ("http", "https") and name == "{}://{}{}".format(*url)):
        return False
    try:
        UrlRule(name)
    except InputError:
        return False
    return "*" not in name and name == name.strip()


def check_lifetimes_output(path: StrPath) -> None:
    """Fail now, before long work, unless `path` is free or holds an earlier table."""
    file = Path(path)
    if file.suffix.lower() not in (".csv", *_NGINX_ENDINGS):
        raise InputError(
            f"{path}: the name does not tell the form of the lifetimes; end it in .csv for a "
            "table, or in .conf or .map for nginx"
        )
    check_writable(path)
    if file.is_file() and file.stat().st_size and not _holds_lifetimes(file):
        raise InputError(f"{path} is not a table of lifetimes; move it, or choose another output")


def _holds_lifetimes(file: Path) -> bool:
    """Whether we wrote this file. A user's rules may have the same columns, but with units."""
    with file.open(encoding="utf-8", errors="replace") as text:
        first = text.readline(len(_NGINX_TITLE))
        if file.suffix.lower() in _NGINX_ENDINGS:
            return first == _NGINX_TITLE
        return first == "pattern,ttl\n" and all(re.search(r",[0-9]+$", line) for line in text)


def write_lifetimes(rows: Iterable[Lifetime], path: StrPath) -> None:
    """Write the table in the form that the ending of `path` names. The first match counts."""
    check_lifetimes_output(path)
    first_rows: dict[str, Lifetime] = {}
    for row in rows:
        first_rows.setdefault(row.pattern, row)
    rows = list(first_rows.values())
    rules = [UrlRule(row.pattern, row.ttl) for row in rows]
    if Path(path).suffix.lower() in _NGINX_ENDINGS:
        write_text(_nginx_maps(rows, rules), path)
    else:
        columns = {"pattern": list(first_rows), "ttl": [int(row.ttl) for row in rows]}
        write_csv(pl.DataFrame(columns, {"pattern": pl.String, "ttl": pl.Int64}), path)


def _nginx_maps(rows: Sequence[Lifetime], rules: Sequence[UrlRule]) -> str:
    with_hosts = any(rule.host_regex for rule in rules)
    source = '"$http_host $request_uri"' if with_hosts else "$request_uri"
    lines, classes = [f"map {source} $cacheplan_row {{"], set()
    for row, rule in zip(rows, rules, strict=True):
        # Replacing a lifetime of 0 would make an answer cacheable.
        today = round(row.replaces) if math.isfinite(row.replaces) else 0
        change = f"{today} {int(row.ttl)}" if today > 0 and today != row.ttl else ""
        classes |= {today} if change else set()
        lines.append(f'    "~{_row_regex(rule, with_hosts)}" "{change}";')
    maps = _NGINX_MAPS.replace("@CLASSES@", "|".join(map(str, sorted(classes))) or "none")
    return _NGINX_TITLE + maps + "\n".join(lines) + "\n}\n"


def _row_regex(rule: UrlRule, with_hosts: bool) -> str:
    """A rule's regular expressions spell punctuation by its code, so nginx reads none of it."""
    if not with_hosts:
        return rule.url_regex
    host = f"(?i:{rule.host_regex[1:-1]})" if rule.host_regex else r"\S*"
    return f"^{host} {rule.url_regex[1:]}"
