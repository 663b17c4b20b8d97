"""What the user asks for. None leaves a setting to be detected, or to its default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from cacheplan.base import InputError
from cacheplan.logs.parse.vendors import VENDORS

if TYPE_CHECKING:
    import polars as pl

# Each format, with other names that it goes by.
FORMATS = {
    "combined": ("common", "clf", "apache", "nginx", "ncsa", "varnishncsa", "ingress-nginx"),
    "w3c": ("cloudfront", "iis"),
    "jsonl": ("json", "ndjson"),
    "pairs": ("logfmt", "ltsv"),
    "table": ("csv", "tsv", "xlsx"),
    "parquet": (),
    "text": ("txt",),
    "oracle-general": ("oraclegeneral", "oracle"),
    "lcs": (),
    **dict.fromkeys(VENDORS, ()),
}

# Called with the share of the input read so far (None for a pipe), and the rows read.
Progress = Callable[[float | None, int], None]


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """Which logs to read, which of their rows to keep, and where cells come from."""

    paths: Sequence[Path]
    frame: "pl.LazyFrame | None" = None  # in place of paths
    format: str | None = None  # a key of `FORMATS`, or a server's format string
    separator: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # role -> the log's name for it
    time_format: str | None = None
    timezone: str | None = None
    since: float | None = None  # epoch seconds, included
    until: float | None = None  # excluded
    sample: float = 1.0  # the share of contents kept
    drop_query: bool = False
    ignore_param: Sequence[str] = ()  # globs
    default_size: float | None = None
    cell_per_log: bool = False
    coverage: Path | None = None
    sites: Path | None = None
    clients: Path | None = None
    radius: float | None = None  # metres
    rejected: Path | None = None  # where to list the skipped rows

    def spare_inputs(self, output: Path, replaced: Sequence[str]) -> None:
        """Refuse an `output` folder whose `replaced` files include one of the inputs."""
        doomed = {(output / name).resolve() for name in replaced}
        tables = self.coverage, self.sites, self.clients, self.rejected
        for path in filter(None, (*self.paths, *tables)):
            if path.resolve() in doomed:
                raise InputError(f"the problem would overwrite {path}; choose another output")
