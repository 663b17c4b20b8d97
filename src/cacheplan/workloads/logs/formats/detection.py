from itertools import chain

import polars as pl

from cacheplan.workloads.logs.chunks import Chunks
from cacheplan.workloads.logs.columns import checked_roles
from cacheplan.workloads.logs.formats.lines import blocks, job_for, lines_of
from cacheplan.workloads.logs.formats.server_logs import parse_common
from cacheplan.workloads.logs.formats.source import Source
from cacheplan.workloads.logs.settings import Reading


def open_log(chunks: Chunks, reading: Reading) -> Source:
    rest = blocks(chunks, chunks, "utf-8")
    first = next(rest)
    head = lines_of(first)["text"][0]
    if "[" in head:
        return Source("combined", (job_for(block, parse_common) for block in chain([first], rest)))
    roles = checked_roles(head.split(","), reading.columns, str(chunks.path))

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        parts = pl.col("text").str.split(",").list
        columns = {role: parts.get(at, null_on_oob=True) for role, at in roles.items()}
        return lines.filter(pl.col("line") > 1).with_columns(**columns)

    return Source("table", (job_for(block, parse) for block in chain([first], rest)))
