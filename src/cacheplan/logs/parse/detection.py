"""Tell a log's format from its first bytes, never from its name."""

from itertools import chain

from cacheplan.base import InputError
from cacheplan.logs.open.archives import is_archive
from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.open.lines import Block, blocks
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse import binary, records
from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.parse.frames import frame_jobs
from cacheplan.logs.parse.text_formats import text_reader
from cacheplan.logs.source import Format, Source
from cacheplan.tables import detect_encoding


def open_log(chunks: Chunks, reading: ReadOptions) -> Source:
    path, known = str(chunks.log.name), reading.format
    columns = Columns(reading.columns, path)
    if reading.frame is not None:
        return Source(Format("frame", columns), frame_jobs(reading.frame, columns))
    data = iter(chunks)
    head = next(data, b"")
    data = chain([head], data)
    if known == "parquet" or (not known and head.startswith(b"PAR1")):
        return binary.read_parquet(chunks, data, columns)
    if is_archive(head):
        raise InputError(
            f"{path}: an archive in a pipe or in another archive is not opened; unpack it"
        )
    if known in (None, "table") and head.startswith(b"PK\x03\x04"):
        return binary.read_sheet(data, columns)
    if known == "lcs" or (not known and records.is_lcs(head)):
        return records.read_lcs(data, columns)
    if known == "oracle-general" or (not known and records.is_oracle_general(head)):
        return records.read_oracle_general(data, columns)
    rest = blocks(data, chunks, detect_encoding(head[:4096]))
    first = next(rest, Block(1, b""))
    reader = text_reader(first, reading, path)
    return Source(reader.format, chain.from_iterable(map(reader.jobs, chain([first], rest))))
