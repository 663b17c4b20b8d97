"""What collectors put around a server's lines. Wrappers nest, and any format may be inside."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import polars as pl

from cacheplan.logs.open.lines import without_blanks
from cacheplan.logs.parse.shapes import CLOCK, ISO_TIME

_MOST_LAYERS = 5
_COLOUR = r"\x1b\[[0-9;]*m"
_PRIORITY = r"(?:[0-9]+ )?<[0-9]{1,3}>"
_STRUCTURED = r'(?:\[[A-Za-z][^ \]]*(?: [^ =\]]+="(?:[^"\\]|\\.)*")*\]|\[[^ \]]+@[^\]]*\])+'
_BSD_TIME = rf"[A-Z][a-z]{{2}} +[0-9]{{1,2}} (?:[0-9]{{4}} )?{CLOCK}"
_STAMP = f"(?:{_BSD_TIME}|{ISO_TIME})"
_TAG = r'[A-Za-z/][^ :\["]*(?:\[[^ \]]+\])?: '
_CRI = rf"{ISO_TIME} (?:stdout|stderr) "
_SERVICE = r"[A-Za-z][0-9A-Za-z_.@-]* +\| "
_BEFORE_JSON = r'[^{"]+(\{\s*".*\})\s*$'
_MESSAGE_KEYS = "log", "message", "MESSAGE", "textPayload", "msg", "@message", "_raw", "line"

Opener = Callable[[pl.DataFrame], pl.DataFrame]


@dataclass(frozen=True)
class Wrapper:
    """One kind of wrapping: how to recognise it, and how to take it off."""

    name: str
    mark: str  # a pattern for the start of a wrapped line
    # Whether the mark can be nothing else. If not, it goes only where that reveals a format.
    certain: bool = True
    opener: Opener | None = None  # by default, the mark is cut

    def removed(self, lines: pl.DataFrame) -> pl.DataFrame:
        return (self.opener or _cutting(self.mark))(lines)


def _joined(lines: pl.DataFrame, goes_on: pl.Series) -> pl.DataFrame:
    """Join the parts into which a container runtime cuts a long line."""
    if not goes_on.any():
        return lines
    whole = (~goes_on).shift(fill_value=True).cum_sum().alias("whole")
    parts = lines.group_by(whole, maintain_order=True)
    return parts.agg(pl.col("text").str.join(""), pl.col("line").first()).drop("whole")


def _from_cri(lines: pl.DataFrame) -> pl.DataFrame:
    goes_on = lines["text"].str.contains(f"^{_CRI}P")
    return _joined(lines.with_columns(pl.col("text").str.replace(f"^{_CRI}[FP] ?", "")), goes_on)


def _from_json(key: str, lines: pl.DataFrame) -> pl.DataFrame:
    inner = lines["text"].str.json_path_match(f"$['{key}']")
    goes_on = (inner.str.len_bytes() >= 16_384) & ~inner.str.ends_with("\n")
    text = inner.str.strip_chars_end("\r\n").fill_null(lines["text"])
    return _joined(lines.with_columns(text=text), goes_on.fill_null(False))


def _from_records(lines: pl.DataFrame) -> pl.DataFrame:
    def records(text: str) -> list[str]:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            return [json.dumps(record) for record in json.loads(text)["records"]]
        return [text]

    text = pl.Series("text", map(records, lines["text"]), pl.List(pl.String))
    return lines.with_columns(text).explode("text").drop_nulls()


def _cutting(start: str, kept: str = "") -> Opener:
    return lambda lines: lines.with_columns(pl.col("text").str.replace(f"^(?:{start})", kept))


def _without_colours(lines: pl.DataFrame) -> pl.DataFrame:
    return lines.with_columns(pl.col("text").str.replace_all(_COLOUR, ""))


WRAPPERS = (
    Wrapper("colours", f".*{_COLOUR}", opener=_without_colours),
    Wrapper("cri", f"{_CRI}[FP](?: |$)", opener=_from_cri),
    Wrapper(
        "syslog", rf"(?:{_PRIORITY})?1 (?:{ISO_TIME}|-)(?: [^ ]+){{4}} (?:(?:-|{_STRUCTURED}) )?"
    ),
    Wrapper("syslog", rf"(?:{_PRIORITY})?{_STAMP} (?:[^ \"]+ ){{0,2}}?{_TAG}"),
    Wrapper("syslog", rf"{_PRIORITY}(?:{_STAMP} [^ ]+ )?"),
    Wrapper("kubectl", r"\[pod/[^ \]]+\] "),
    Wrapper("records", r'\{\s*"records"\s*:\s*\[.*\]\s*\}\s*$', opener=_from_records),
    *(
        Wrapper("json", rf'\s*\{{(?:.*[,\s])?"{key}"\s*:\s*"[^"]', False, partial(_from_json, key))
        for key in _MESSAGE_KEYS
    ),
    Wrapper("syslog", f"{_BSD_TIME} [^ ]+ ", certain=False),
    # With a second bar soon after it, the first is rather a separator.
    Wrapper("compose", rf"{_SERVICE}(?:[^|]{{40}}|[^|]*$|[^|]*[^ |]\|)", False, _cutting(_SERVICE)),
    Wrapper("timestamp", rf"{ISO_TIME}[ \t]", certain=False),
    Wrapper("tag", rf"(?:[^ \"]+ )?{_TAG}", certain=False),
    Wrapper("grep", r'[^ :"]*[._/-]log(?:[.-][0-9]+)*(?:\.gz)?:', certain=False),
    Wrapper("prefix", _BEFORE_JSON, False, _cutting(_BEFORE_JSON, "${1}")),
)
_ANY_MARK = "^(?:" + "|".join(wrapper.mark for wrapper in WRAPPERS) + ")"


def unwrapped(lines: pl.DataFrame, wrappers: Sequence[Wrapper]) -> pl.DataFrame:
    for wrapper in wrappers:
        lines = wrapper.removed(lines)
    return without_blanks(lines)


def layers(lines: pl.DataFrame) -> Iterator[tuple[tuple[Wrapper, ...], pl.DataFrame]]:
    """Yield `lines` as they are, and again after each wrapper that comes off."""
    removed: tuple[Wrapper, ...] = ()
    while True:
        yield removed, lines
        text = lines["text"]
        if len(removed) == _MOST_LAYERS or not text.str.contains(_ANY_MARK).any():
            return
        for wrapper in WRAPPERS:
            marked = text.str.contains(f"^(?:{wrapper.mark})").sum()
            if marked * 2 > len(text) or (marked and wrapper.certain):
                removed, lines = (*removed, wrapper), unwrapped(lines, [wrapper])
                break
        else:
            return
