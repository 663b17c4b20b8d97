"""The common and combined formats, and lines near them: a time, a request and a status.

Servers add, drop and move the other fields. Lines with equally many fields before the time and
before the request share a layout, which is guessed once, from the first such lines.
"""

import re
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.open.lines import without_comments
from cacheplan.logs.parse.cache_roles import add_cache_roles
from cacheplan.logs.parse.columns import Columns, column_flag, find_roles
from cacheplan.logs.parse.field_guessing import DECORATION, Field, Guess
from cacheplan.logs.parse.shapes import CLOCK, IN_QUOTES, ISO_TIME, unescaped

_GAP = r"[ \t|]+"
_ZONE = r"(?: ?[+-][0-9]{2}:?[0-9]{2})?"
_BARE_TIME = (
    rf"{ISO_TIME}|[0-9]{{2}}/[A-Za-z]{{3}}/[0-9]{{4}}:{CLOCK}{_ZONE}"
    rf"|[0-9]{{4}}[-/][0-9]{{2}}[-/][0-9]{{2}} {CLOCK}{_ZONE}"
)
_TIME = (
    r'(?:\[[^\]"]*[0-9]{2}:[0-9]{2}[^\]"]*\]|\[[0-9]{10,}(?:\.[0-9]+)?\]|[0-9]{10}\.[0-9]+'
    rf'|{_BARE_TIME}|"(?:{_BARE_TIME})")'
)
_WORD = r'[^ \t|"]*[^ \t|",]'
_FIELD = (
    rf'(?:(?:[A-Za-z_][0-9A-Za-z_-]*=)?"{IN_QUOTES}"|\[[^\]]*\](?::[0-9]+)?|{_BARE_TIME}'
    rf"|{_WORD}(?:(?:, | : ){_WORD})*)"
)
_REQUEST = (
    r'"?(?P<method>[A-Z]{3,10})(?:" "| "?)(?P<content>(?:/|[^ "/]+[:/])[^ "]*|\*)'
    r'(?:(?:" "| )HTTP/[0-9.]+"?|")'
)
_SOUND_REQUEST = re.sub(r"\?P<\w+>", "?:", _REQUEST)
_AROUND_THE_REQUEST = rf"^(?P<before>.*?){_GAP}(?:{_REQUEST})(?P<after>{_GAP}.*)$"
_TIDY_REQUEST = r'"(?P<method>[A-Z]+) (?P<content>[!-~]+) HTTP/[0-9.]+"'
_ODD_REQUEST = r'"?(?:(?P<method>[A-Za-z_-]+) +)?(?P<content>.*?)(?: +HTTP/[0-9.]+)?'
_BARE_VALUE = "[!#-Z^-{}~]+"
_USUAL_LINE = '192.0.2.1 - - [01/Jan/2000:00:00:00 +0000] "GET / HTTP/1.1" 200 1'

_NEVER_DECORATED = "line", "text", "method", "content", "status", "size"
_LINES_TO_GUESS_BY = 200
_MOST_FIELDS, _MOST_LAYOUTS = 60, 12
_Place = tuple[int, int]  # of the time and of the request


def combined_lines(text: pl.Series) -> int:
    """How many lines have a time and a request."""
    timed = text.str.contains(rf"(?:^|{_GAP}){_TIME}(?:{_GAP}|$)")
    sound = text.str.contains(f"{_GAP}(?:{_SOUND_REQUEST}){_GAP}")
    return int((timed & (sound | text.str.contains(r'\] +(?:"|[A-Z]+ /).* [0-9]{3}(?: |$)'))).sum())


@dataclass(frozen=True)
class _Layout:
    """The patterns for the lines of one layout, the fastest first."""

    quick: str
    thorough: str
    odd: tuple[str, str]  # for a request with spaces or quotes in it, or without its last quote
    plain: list[str]  # the roles that the quick pattern takes without quotes or brackets


class CombinedParser:
    """Reads lines near the combined format, and learns their layouts as it meets them."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._layouts: dict[_Place, _Layout | None] = {}
        self._main: Guess | None = None
        self._lock = threading.Lock()

    def __call__(self, lines: pl.DataFrame) -> pl.DataFrame:
        rest, parts = without_comments(lines), []

        def take(pattern: str, plain: Sequence[str] = ()) -> None:
            nonlocal rest
            if len(rest):
                fields = rest.hstack(rest["text"].str.extract_groups(pattern).struct.unnest())
                missed = fields["time"].is_null()
                parts.append(_bare(fields.filter(~missed) if missed.any() else fields, plain))
                rest = rest.filter(missed)

        def take_sound(layouts: list[_Layout]) -> None:
            for layout in layouts:
                take(layout.quick, layout.plain)
                take(layout.thorough)

        take_sound(tried := self._known())
        if len(rest):
            self._learn(rest["text"])
            take_sound(self._known()[len(tried) :])
            for pattern in (pattern for layout in self._known() for pattern in layout.odd):
                take(pattern)
        if len(parts) == 1 and rest.is_empty():
            return parts[0]
        return pl.concat([*parts, rest], how="diagonal").sort("line")

    def _known(self) -> list[_Layout]:
        with self._lock:
            return list(filter(None, self._layouts.values()))

    def _learn(self, text: pl.Series) -> None:
        samples = _samples(text.gather_every(len(text) // _LINES_TO_GUESS_BY + 1))
        with self._lock:
            if not samples and not self._layouts:
                samples = _samples(pl.Series([_USUAL_LINE]))
            for place, rows in samples.items():
                if place not in self._layouts and len(self._layouts) < _MOST_LAYOUTS:
                    self._layouts[place] = self._layout(place, rows)

    def _layout(self, place: _Place, rows: list[list[str]]) -> _Layout | None:
        width = min(_MOST_FIELDS, max(map(len, rows)))
        fields = [Field([row[at] if at < len(row) else "" for row in rows]) for at in range(width)]
        guess = Guess(fields, *place)
        if self._main is None:
            roles = self._checked(guess)
            self._main = guess
        else:
            roles = find_roles(guess.names, self._renumbered(guess, self._main))
            if guess.doubtful_sizes or not {"time", "content", "status"} <= roles.keys():
                return None
            columns = self._columns
            add_cache_roles(
                roles, guess.names, guess.sample, columns.chosen, columns.with_lifetimes
            )
        self._columns.assumed += [
            f"Field {roles[role] + 1} of lines with the request in field {guess.request + 1} is "
            f"the {role} (--column {role}=NUMBER; see --preview)."
            for role in guess.guessed
            if role in roles and role not in self._columns.chosen
        ]
        # The method and the content come from within the request, unless the user says otherwise.
        roles = {role: at for role, at in roles.items() if at != guess.request}
        peer = guess.named.get("remote_addr")
        if peer is not None and "client" in roles and peer not in roles.values():
            roles.setdefault("peer", peer)
        return _layout_of(guess, roles)

    def _checked(self, guess: Guess) -> dict[str, int]:
        columns = self._columns
        shown = ", ".join(f"{n} {f.written[0][:24]}" for n, f in enumerate(guess.fields[:20], 1))
        for role, lost in ("status", "status" not in guess.named), ("size", guess.doubtful_sizes):
            if lost and role not in columns.chosen:
                raise InputError(
                    f"{columns.path}: which field is the {role} cannot be told; among {shown}, "
                    f"name it with --column {role}=NUMBER, or give the server's own --format string"
                )
        roles = columns.roles(guess.names, guess.sample)
        columns.found["method"] = "request"
        upstream = guess.named.get("proxy_upstream_name")
        several = upstream and len(set(guess.fields[upstream].filled)) > 1
        if several and "host" not in (*roles, *columns.chosen):
            columns.warnings.append(
                "it names several upstreams but no host, so their equal paths are one content; "
                f"{column_flag('host', 'proxy_upstream_name')} keeps them apart"
            )
        return roles

    def _renumbered(self, guess: Guess, main: Guess) -> dict[str, str]:
        """The chosen columns for another layout. The user's numbers are those of the main one."""
        shift = guess.request - main.request
        return {
            role: str(int(name) + shift) if name.isdecimal() and int(name) > main.time else name
            for role, name in self._columns.chosen.items()
        }


def _samples(text: pl.Series) -> dict[_Place, list[list[str]]]:
    """The fields of the lines of each layout, the commonest first."""
    around = text.str.extract_groups(_AROUND_THE_REQUEST).struct.unnest().drop_nulls()
    fields = pl.concat_list(
        pl.col("before").str.extract_all(_FIELD).alias("before"),
        pl.format('"GET {}"', "content"),
        pl.col("after").str.extract_all(_FIELD),
    )
    is_time = pl.element().str.contains(f"^{_TIME}$")
    rows = around.select(
        fields=fields, request=pl.col("before").str.count_matches(_FIELD)
    ).with_columns(time=pl.col("fields").list.eval(is_time.arg_true()).list.first())
    rows = rows.filter(pl.max_horizontal("time", "request") < _MOST_FIELDS).drop_nulls()
    places = list(zip(rows["time"].to_list(), rows["request"].to_list(), strict=True))
    samples: dict[_Place, list[list[str]]] = {key: [] for key, _ in Counter(places).most_common()}
    for place, row in zip(places, rows["fields"].to_list(), strict=True):
        samples[place].append(row)
    return samples


def _layout_of(guess: Guess, roles: dict[str, int]) -> _Layout:
    role_at = {at: role for role, at in roles.items()}
    needed = max(guess.request, guess.time, roles.get("status", 0))
    last = max(needed, *role_at)
    bare = {
        at
        for at in range(last + 1)
        if not re.search(r'["(\[= ]', "".join(guess.fields[at].written))
    }
    bare = (bare - {guess.time}) | ({guess.time} if guess.fields[guess.time].starts("[") else set())
    # Beyond the request, one alternative in the pattern would make it several times slower.
    steady = {
        at: shape
        for at in range(guess.request + 1, last + 1)
        if role_at.get(at) not in _NEVER_DECORATED and (shape := _steady_shape(guess.fields[at]))
    }
    steady.pop(guess.time, None)

    def request(pattern: str) -> str:
        for role in roles.keys() & {"method", "content"}:
            pattern = pattern.replace(f"?P<{role}>", "?:")
        return pattern

    def field(at: int, *, quick: bool) -> str:
        role = role_at.get(at)
        group = f"(?P<{role}>{{}})" if role else "{}"
        plain = quick and at in bare
        if at == guess.time:
            if plain:
                return rf"\[{group.format('[ -Z_-~]+')}\]"
            return group.format(_TIME)
        if role in ("status", "size"):
            number = "[0-9]{3}" if role == "status" else "[0-9-]+"
            return group.format(number) if plain else rf'(?:\w+=)?["(]?{group.format(number)}[")]?'
        if quick and at in steady:
            before, value, after = steady[at]
            return before + group.format(value) + after
        return group.format(_BARE_VALUE if plain else _FIELD)

    def thorough(asked: str) -> str:
        parts = [
            request(asked) if at == guess.request else field(at, quick=False)
            for at in range(last + 1)
        ]
        more = "".join(f"(?:{_GAP}{part}" for part in parts[needed + 1 :]) + ")?" * (last - needed)
        return rf"^\s*{_GAP.join(parts[: needed + 1])}{more}(?:[\s|]|$)"

    quick = (
        request(_TIDY_REQUEST) if at == guess.request else field(at, quick=True)
        for at in range(last + 1)
    )
    return _Layout(
        f"^{' '.join(quick)}(?: |$)",
        thorough(_REQUEST),
        (thorough(_ODD_REQUEST + '"'), thorough(_ODD_REQUEST)),
        [role for role, at in roles.items() if at in bare or at in steady],
    )


def _steady_shape(field: Field) -> tuple[str, str, str] | None:
    """Patterns for a field's key and opening mark, its value and its closing mark, if most fit."""
    key = f"{field.key}=" if field.key and not re.search("(?i)max-?age", field.key) else ""
    shapes = [(f'{key}"', r"[ !#-\[\]-~]*", '"'), (rf"{key}\[", "[ -Z^-~]*", r"\]")]
    shapes += [(key, _BARE_VALUE, "")] if key else []
    for shape in shapes:
        fitting = list(filter(re.compile("".join(shape)).fullmatch, field.written))
        if len(fitting) * 2 > len(field.written):
            return shape
    return None


def _bare(fields: pl.DataFrame, plain: Sequence[str]) -> pl.DataFrame:
    """Remove the quotes, brackets and keys around the values."""
    for role in set(fields.columns) - {*_NEVER_DECORATED, *plain}:
        if fields[role].str.contains(r'["\[=]').any():
            fields = fields.with_columns(
                pl.col(role).str.replace(DECORATION, "${1}${2}${3}${4}${5}")
            )
    if not fields["content"].str.contains(r'["\\]').any():
        return fields
    content = unescaped(fields["content"].str.replace(r'^"(.*)"$', "${1}"))
    # A line that was cut short runs on into the next, whose client must not enter a name.
    runs_on = content.str.contains('" | "').fill_null(False)
    return fields.with_columns(content.set(runs_on, None))
