"""The name of a URL: the one place that says which spellings are the same content.

A host is in lower case, without a final dot and without port 80 or 443; any other port makes
another host. `http` and `https` share one content. The path and the query count byte for byte,
apart from what `Naming` leaves out.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

# Starts a name made of a host field and a path. The host is kept only if the logs have several.
HOST_MARK = "\0"
# What may follow a host without making it another one. Python, Polars and PCRE read it alike.
HOST_ENDING = r"\.?(?::80|:443)?"
_URL = r"(?s)^([A-Za-z][A-Za-z0-9+.-]*)://(?:[^/?#]*@)?([^/?#]*)([^#]*)"
_CANONICAL_URL = r"^https?://[a-z0-9.-]*[a-z0-9]/[^#]*$"
_ORIGIN = f"^(?:{HOST_MARK}|https?://)([^/]*)"
_MOST_HOSTS_REMEMBERED = 100_000


class Url(NamedTuple):
    """The canonical parts of an absolute URL."""

    scheme: str
    host: str
    target: str  # the path and the query


@dataclass(frozen=True)
class Naming:
    """The options that leave a query, or some of its parameters, out of a name."""

    drop_query: bool = False
    ignore_param: Sequence[str] = ()  # globs of parameter names, with `*` and `?`; case counts

    def of(self, urls: pl.Series) -> pl.Series:
        if self.drop_query:
            return urls.str.replace(r"(?s)^([^?]+)\?.*", "${1}")
        if not self.ignore_param:
            return urls
        path, query = urls.str.splitn("?", 2).struct.unnest()
        ignored = pl.element().str.contains(f"^(?:{self.ignored_names})(?:=|$)")
        query = query.str.split("&").list.filter(~ignored).list.join("&")
        return (path + "?" + query).zip_with((query != "").fill_null(False), path).alias(urls.name)

    @property
    def ignored_names(self) -> str:
        """A regular expression for the name of an ignored parameter, which PCRE reads too."""
        return "|".join(re.sub(r"[\x00-\x7f]", _glob_letter, glob) for glob in self.ignore_param)


def _glob_letter(found: re.Match[str]) -> str:
    letter = found[0]
    literal = letter if letter.isalnum() or letter == "_" else f"\\x{ord(letter):02x}"
    return {"*": "[^=&]*", "?": "[^=&]"}.get(letter, literal)


def canonical_host(host: str) -> str:
    """The one spelling of a host, as it stands in names, rules and cache keys."""
    return re.sub(f"{HOST_ENDING}$", "", host.lower())


def split_url(name: str) -> Url | None:
    """The canonical parts of an absolute URL, or None for a path or a bare name."""
    if not (found := re.match(_URL, name)):
        return None
    scheme, host, target = found.groups()
    return Url(scheme.lower(), canonical_host(host), "/" + target.removeprefix("/"))


def canonical_hosts(hosts: pl.Series) -> pl.Series:
    """The canonical spelling of each host in a column."""
    distinct = hosts.unique().drop_nulls()
    odd = distinct.filter(~distinct.str.contains("^[a-z0-9.-]*[a-z0-9]$")).to_list()
    return hosts.replace(odd, list(map(canonical_host, odd))) if odd else hosts


def canonical_names(names: pl.Series, hosts: pl.Series | None, naming: Naming) -> pl.Series:
    """The names of logged URLs, paths or ids. A path belongs to the canonical host beside it."""
    if not names.str.starts_with("/").all():
        names = _canonical_urls(names)
    names = naming.of(names)
    if hosts is None:
        return names
    return (HOST_MARK + hosts + names).fill_null(names).zip_with(names.str.starts_with("/"), names)


def _canonical_urls(names: pl.Series) -> pl.Series:
    """Respell each http or https URL in its canonical form, as `split_url` does for one."""
    odd = (names.str.contains("(?i)^https?://") & ~names.str.contains(_CANONICAL_URL)).arg_true()
    if odd.is_empty():
        return names
    scheme, host, target = names.gather(odd).str.extract_groups(_URL).struct.unnest()
    origin = scheme.str.to_lowercase() + "://" + canonical_hosts(host)
    return names.clone().scatter(odd, origin + "/" + target.str.strip_prefix("/"))


def targets_of(names: pl.Series) -> pl.Series:
    """Each name without its scheme and host: the part that all of a content's spellings share."""
    return names.str.replace(_ORIGIN, "")


def hosts_of(names: pl.Series) -> pl.Series:
    """The host of each name, or null if it has none."""
    return names.str.extract(_ORIGIN)


def as_urls(names: pl.Series) -> pl.Series:
    """Spell a name that was made of a host field and a path as a URL."""
    return names.str.replace(f"^{HOST_MARK}", "http://")


def merge_spellings(names: pl.Series) -> tuple[pl.Series, str | None]:
    """The final name for each distinct name of whole logs, and the sole host if they drop one.

    A URL keeps `https` only if it is never logged without it.
    """
    marked, whole = names.str.starts_with(HOST_MARK), names.str.contains("^https?://")
    if not (marked.any() or whole.any()):
        return names, None
    hosts = hosts_of(names.filter(marked if marked.any() else whole)).unique()
    if len(hosts) == 1 and (
        marked.any() or targets_of(names.filter(whole)).is_in(names.implode()).any()
    ):
        names, sole_host = _without_host(names, hosts[0]), hosts[0]
    else:
        names, sole_host = as_urls(names), None
    plain = _as_http(names)
    return plain.zip_with(plain.is_in(names.implode()), names), sole_host


def spelled_like(names: pl.Series, final: pl.Series, sole_host: str | None) -> pl.Series:
    """Spell further distinct `names` as `merge_spellings` has spelled the `final` ones."""
    names = as_urls(_without_host(names, sole_host) if sole_host else names)
    plain = _as_http(names)
    names = plain.zip_with(plain.is_in(names.implode()), names)
    urls = final.filter(final.str.contains("^https?://"))
    return plain.replace_strict(_as_http(urls), urls, default=names) if len(urls) else names


def _without_host(names: pl.Series, host: str) -> pl.Series:
    return targets_of(names).zip_with(hosts_of(names).eq_missing(host), as_urls(names))


def _as_http(names: pl.Series) -> pl.Series:
    return names.str.replace("^https://", "http://")


class UrlSpelling(NamedTuple):
    """One way to write every URL, so that all of a content's names become the same text."""

    prefix: str  # a scheme with its `://`, or `HOST_MARK`; empty to leave the host out
    host: str  # of the names that are only a path

    @classmethod
    def usual_in(cls, names: pl.Series) -> "UrlSpelling":
        """The spelling of most of the `names`, with their commonest host."""
        prefix = _commonest(names.str.extract(f"^({HOST_MARK}|https?://)").fill_null(""))
        marked = names.filter(names.str.starts_with(HOST_MARK))
        return cls(prefix, _commonest(hosts_of(marked if len(marked) else names)) if prefix else "")

    def of(self, names: pl.Series) -> pl.Series:
        targets = targets_of(names)
        if not self.prefix:
            return targets
        urls = self.prefix + hosts_of(names).fill_null(self.host) + targets
        return urls.zip_with(targets.str.starts_with("/"), names)


def _commonest(texts: pl.Series) -> str:
    return str(texts.drop_nulls().mode().min())


class SchemeByHost:
    """Gives each URL of a growing log one name, although its later spellings are not yet known.

    A host keeps one scheme: `https` if any of its first requests has it.
    """

    def __init__(self) -> None:
        self._schemes: dict[str, str] = {}

    def names(self, names: pl.Series) -> pl.Series:
        hosts = hosts_of(names)
        if hosts.null_count() == len(hosts):
            return names
        secure = set(hosts.filter(names.str.starts_with("https://")).unique())
        origins = {}
        for host in hosts.drop_nulls().unique():
            # Taken out and put back, so that the hosts longest out of use come first.
            scheme = self._schemes.pop(host, "https" if host in secure else "http")
            self._schemes[host], origins[host] = scheme, f"{scheme}://{host}"
        for host in list(self._schemes)[:-_MOST_HOSTS_REMEMBERED]:
            del self._schemes[host]
        return (hosts.replace(origins) + targets_of(names)).fill_null(names)
