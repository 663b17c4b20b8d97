"""Read lines by a template: a vendor's, or one made from an nginx or Apache format string."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import polars as pl

from cacheplan.base import first_matching_groups
from cacheplan.logs.open.lines import without_comments
from cacheplan.logs.parse.cache_roles import sample_of
from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.parse.shapes import BYTES, IN_QUOTES, ISO_TIME, STATUS, unescaped
from cacheplan.logs.parse.vendors import LineFormat, Within
from cacheplan.tables import column_key

_MOST_FURTHER_FIELDS = 60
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

# Apache's letters, which varnishncsa and Fastly share, by nginx's names for them.
_LETTERS = {
    "a": "remote_addr", "h": "remote_host", "u": "remote_user", "r": "request", "s": "status",
    "b": "body_bytes_sent", "B": "body_bytes_sent", "O": "bytes_sent", "m": "request_method",
    "U": "document_uri", "q": "query_string", "v": "server_name", "V": "http_host",
}  # fmt: skip
_HEADERS = {"i": "http_", "o": "sent_http_"}
# In a format string these have one meaning, which in a table's header they do not.
_PLAINER = {
    "host": "vhost", "uri": "document_uri", "args": "query_string",
    "content_length": "request_content_length", "req_url": "request_uri",
    "req_http_host": "http_host", "resp_status": "status",
}  # fmt: skip
# By what stands between the two. nginx writes `-` for no query, even right after the path.
_PATH_AND_QUERY = {
    "": "${url}",
    "${is_args}": r"(?P<document_uri>[^?]*?)(?:\?${query_string}|-)?",
}
_UNITS = {"sec": "s", "msec": "ms", "usec": "us"}
_FRACTIONS = {"msec_frac": "%3f", "usec_frac": "%6f"}

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{(\w+)\})", re.ASCII)
_DIRECTIVE = re.compile(r"%[<>]?(?:!?[0-9,]+)?[<>]?(?:\{([^}]*)\})?[<>]?(\^?[A-Za-z%])")
_TIME_PART = r"%\{(?:begin:|end:)?((?:[^}]*%[^}]*|[mu]sec_frac))\}t"
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_SETTING = re.compile(
    rf"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|LogFormat\s+|(?='))((?:(?:{_STRING})\s*)+)"
    r"[\w-]*;?\s*"
)


def pattern_of(form: LineFormat, *, loose: bool = False) -> str:
    """A template as a regular expression. If `loose`, a field may contain the separator."""

    def group(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name == "request":
            return _REQUEST
        shape = f"[^{re.escape(form.separator)}]*"
        if found[3]:
            shape = IN_QUOTES
        elif form.separator == " " and re.search(
            "forwarded_for|^upstream_|cache_control|x_cache", name
        ):
            shape = _LIST
        return f"(?P<{name}>{_SHAPES.get(name, '.*?' if loose else shape)})"

    pattern = "^" + _FIELD.sub(group, form.template)
    return _capturing(pattern, _GROUP.findall(pattern))


def _capturing(pattern: str, names: Collection[str]) -> str:
    """Let only the first group of each of `names` capture, since each one costs time."""
    left = set(names)

    def opening(found: re.Match[str]) -> str:
        wanted = found[1] in left
        left.discard(found[1])
        return found[0] if wanted else "(?:"

    return _GROUP.sub(opening, pattern)


def matches(text: pl.Series, patterns: Sequence[str]) -> int:
    """How many lines match any of the patterns."""
    return int(text.str.contains("|".join(_capturing(each, ()) for each in patterns)).sum())


class TemplateParser:
    """Reads each line by the first of `patterns` that matches. `head` is the first lines."""

    def __init__(
        self, form: LineFormat, patterns: Sequence[str], columns: Columns, head: pl.Series
    ) -> None:
        names = _GROUP.findall(patterns[0])
        sample = first_matching_groups(head, patterns, names[0]).select(names)
        within = {**form.within, **_further_fields(sample, form.separator)}
        sample = _with_inner_fields(sample, within)
        roles = columns.roles(sample.columns, sample_of(sample))
        self._names = {role: sample.columns[at] for role, at in roles.items()}
        self._within = {name: part for name, part in within.items() if name in self._names.values()}
        wanted = {*self._names.values(), *(outer for outer, _ in self._within.values())}
        self._patterns = [_capturing(pattern, wanted) for pattern in patterns]

    def __call__(self, lines: pl.DataFrame) -> pl.DataFrame:
        lines = without_comments(lines)
        fields = first_matching_groups(lines["text"], self._patterns, self._names["time"])
        fields = _with_inner_fields(fields, self._within)
        roles = {role: fields[name] for role, name in self._names.items()}
        return lines.with_columns(**roles | {"content": unescaped(roles["content"])})


def _further_fields(sample: pl.DataFrame, separator: str) -> Within:
    """The fields in a template's `further_fields`, which have no fixed order and so no names."""
    if "further_fields" not in sample.columns:
        return {}
    count = max(sample["further_fields"].str.count_matches(separator).drop_nulls(), default=0)
    field = f"[^{separator}]*"
    return {
        f"further_{at + 1}": (
            "further_fields",
            f"^(?:{separator}{field}){{{at}}}{separator}({field})",
        )
        for at in range(min(count, _MOST_FURTHER_FIELDS))
    }


def _with_inner_fields(fields: pl.DataFrame, within: Within) -> pl.DataFrame:
    return fields.with_columns(
        pl.col(outer).str.extract(pattern).alias(name) for name, (outer, pattern) in within.items()
    )


class OwnFormat(NamedTuple):
    """What a server's format string says of its lines and their times."""

    form: LineFormat
    time_format: str | None


def is_format_string(text: str) -> bool:
    return bool(_VARIABLE.search(text) or _DIRECTIVE.search(text))


def own_format(text: str) -> OwnFormat:
    """The template for a format string, or for the whole setting from the server's file."""
    if setting := _SETTING.fullmatch(text):
        text = "".join(string[1:-1] for string in re.findall(_STRING, setting[1]))
    text = re.sub(r"""\\(["'\\tn])""", lambda m: {"t": "\t", "n": ""}.get(m[1], m[1]), text.strip())
    times: list[str] = []
    if len(_VARIABLE.findall(text)) >= len(_DIRECTIVE.findall(text)):
        parts = _VARIABLE.split(text)
        fields = [_field(a or b) for a, b in zip(parts[1::3], parts[2::3], strict=True)]
    else:
        parts = _DIRECTIVE.split(_with_one_time(text))
        fields = [_directive(*pair, times) for pair in zip(parts[1::3], parts[2::3], strict=True)]
    literals = [_literal(part) for part in parts[::3]]
    template = "".join(a + b for a, b in zip(literals, [*fields, ""], strict=True))
    for written, path_and_query in _PATH_AND_QUERY.items():
        template = template.replace("${document_uri}" + written + "${query_string}", path_and_query)
    between = "".join(parts[3:-1:3])
    separator = max(" \t|,;", key=lambda mark: between.count(mark) * (1 if mark == " " else 2.5))
    ending = rf"(?:[\s{re.escape(separator)}]|$)" if parts[-1] else r"\s*$"
    return OwnFormat(LineFormat(r"\s*" + template + ending, separator), next(iter(times), None))


def _literal(text: str) -> str:
    return re.sub(r"[\\.+*?()|\[\]{}^$]", lambda mark: f"\\x{ord(mark[0]):02x}", text)


def _field(name: str) -> str:
    name = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    return f"${{{_PLAINER.get(name, name if name[:1].isalpha() else f'field_{name}')}}}"


def _with_one_time(text: str) -> str:
    """Join the directives by which Apache writes a date, its fraction and its zone."""

    def joined(run: re.Match[str]) -> str:
        pattern = re.sub(_TIME_PART, lambda part: _FRACTIONS.get(part[1], part[1]), run[0])
        return f"%{{{pattern}}}t"

    return re.sub(rf"{_TIME_PART}(?:[ \t.,T]?{_TIME_PART})*", joined, text)


def _directive(argument: str | None, letter: str, times: list[str]) -> str:
    if letter == "%":
        return "%"
    if letter == "t":
        if not argument:
            return r"\[${time_local}\]"
        argument = re.sub("^(begin|end):", "", argument).strip('"')
        times.append(_UNITS.get(argument, argument))
        words = r"\s+".join(r"\S+" for _ in argument.split())
        return f"(?P<timestamp>{words}?)"
    if argument and letter not in "ah":
        return _field(_HEADERS.get(letter, "") + argument)
    return _field(_LETTERS.get(letter, f"field_{column_key(letter)}"))
