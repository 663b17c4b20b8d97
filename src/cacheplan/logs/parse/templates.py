"""Read lines by a template: a vendor's, or one made from the user's format string."""

import re
from collections.abc import Collection, Sequence

import polars as pl

from cacheplan.base import first_matching_groups
from cacheplan.logs.open.lines import without_comments
from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.parse.patterns import unescaped
from cacheplan.logs.parse.shapes import BYTES, IN_QUOTES, ISO_TIME, STATUS
from cacheplan.logs.parse.vendors import LineFormat

_LIST = r"[^ ,]*(?:(?:, ?| : )[^ ,]+)*"
_NAME = r"[0-9A-Za-z_.:*~%\[\]-]*"  # of a machine, or its address
_SHAPES = {
    "time_local": r"[0-9]{1,2}/[^/ ]+/[0-9]{4}:[0-9:.]+(?: [+-][0-9]{4})?",
    "time_iso8601": ISO_TIME,
    "msec": r"[0-9]+(?:\.[0-9]+)?",
    "status": STATUS,
    "request_method": r"[A-Za-z_-]*",
    "query_string": r'[^ \t"]*?',
    "is_args": r"\??",
    "scheme": "[a-z-]*",
    **dict.fromkeys(("vhost", "http_host", "server_name", "remote_addr", "remote_host"), _NAME),
    **dict.fromkeys(("bytes_sent", "body_bytes_sent", "object_size"), BYTES),
}
_REQUEST = (
    r'(?:(?P<request_method>[A-Za-z_-]+) )?(?P<request_uri>(?:[^"\\]|\\.)*?)(?: HTTP/[0-9.]+| - ?)?'
)
_FIELD = re.compile(r'\$(?:([a-z_][a-z0-9_]*)|\{(\w+)\})(?=("?))')
_GROUP = re.compile(r"\(\?P<(\w+)>")


def pattern_of(form: LineFormat, *, loose: bool = False) -> str:
    """With a group for each field. In a `loose` one, a field may contain the separator."""

    def group(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name == "request":
            return _REQUEST
        shape = f"[^{re.escape(form.separator)}]*"
        if found[3]:
            shape = IN_QUOTES
        elif form.separator == " " and re.search("forwarded_for|^upstream_", name):
            shape = _LIST
        return f"(?P<{name}>{_SHAPES.get(name, '.*?' if loose else shape)})"

    pattern = "^" + _FIELD.sub(group, form.template)
    return _capturing(pattern, _GROUP.findall(pattern))


def _capturing(pattern: str, names: Collection[str]) -> str:
    """Only the first group of each of `names` captures, since each one costs time."""
    left = set(names)

    def opening(found: re.Match[str]) -> str:
        wanted = found[1] in left
        left.discard(found[1])
        return found[0] if wanted else "(?:"

    return _GROUP.sub(opening, pattern)


def matches(text: pl.Series, patterns: Sequence[str]) -> int:
    return int(text.str.contains("|".join(_capturing(each, ()) for each in patterns)).sum())


class TemplateParser:
    def __init__(self, form: LineFormat, patterns: Sequence[str], columns: Columns) -> None:
        names = [*_GROUP.findall(patterns[0]), *form.within]
        self._names = {role: names[at] for role, at in columns.roles(names).items()}
        self._within = {k: v for k, v in form.within.items() if k in self._names.values()}
        wanted = {*self._names.values(), *(outer for outer, _ in self._within.values())}
        self._patterns = [_capturing(pattern, wanted) for pattern in patterns]

    def __call__(self, lines: pl.DataFrame) -> pl.DataFrame:
        lines = without_comments(lines)
        fields = first_matching_groups(
            lines["text"], self._patterns, self._names["time"]
        ).with_columns(
            pl.col(outer).str.extract(pattern).alias(name)
            for name, (outer, pattern) in self._within.items()
        )
        roles = {role: fields[name] for role, name in self._names.items()}
        return lines.with_columns(**roles | {"content": unescaped(roles["content"])})
