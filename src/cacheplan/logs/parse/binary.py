"""Parquet files and Excel workbooks."""

from collections.abc import Iterable, Iterator
from functools import partial

import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.parse.columns import Columns, known_names
from cacheplan.logs.parse.frames import ROWS_AT_ONCE, frame_jobs
from cacheplan.logs.source import Format, Job, Source
from cacheplan.tables import Alias


def read_parquet(chunks: Chunks, data: Iterable[bytes], columns: Columns) -> Source:
    path = chunks.log.file

    def jobs() -> Iterator[Job]:
        try:
            in_place = path.is_file() and not chunks.compressed
            scan = pl.scan_parquet(path.absolute() if in_place else b"".join(data), glob=False)
            total = scan.select(pl.len()).collect().item() or 1
            for number, job in enumerate(frame_jobs(scan, columns), 1):
                chunks.bytes_read = int(path.stat().st_size * min(1, number * ROWS_AT_ONCE / total))
                yield job
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{columns.path}: cannot read it as Parquet ({cause}); copy it again"
            ) from None

    return Source(Format("parquet", columns), jobs())


def read_sheet(data: Iterable[bytes], columns: Columns) -> Source:
    from cacheplan.tables import read_workbook

    wanted = list(map(Alias, known_names(columns.chosen)))
    table = read_workbook(b"".join(data), columns.path, [], wanted)
    fields = {role: table.frame[:, at] for role, at in columns.roles(table.frame.columns).items()}
    rows = [int(table.locate(row).split()[-1]) for row in range(len(table))]
    job = partial(pl.DataFrame, fields | {"line": pl.Series(rows)})
    return Source(Format("table", columns), iter([job]))
