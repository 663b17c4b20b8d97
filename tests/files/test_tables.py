"""Delimited text as people save it."""

import csv
import gzip
import random

import polars as pl
import pytest

from cacheplan import InputError
from cacheplan.folders.atomic import write_csv
from cacheplan.tables import reading as tables
from cacheplan.tables.reading import find_table, read_table

CLEAN = "content,size\n007,1200\nNA,2.5\n1e3,3\ncafé €,4\n"
ROWS = [("007", 1200), ("NA", 2.5), ("1e3", 3), ("café €", 4)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "contents.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        table = read_table(path, ["content", "size"], ["deadline", "count"])
        return list(zip(table.names("content"), table.numbers("size", units=True), strict=True))

    return read


@pytest.fixture(params=[64, 1 << 20], ids=["many blocks", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_BYTES", request.param)


SAVED = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "units": EUROPEAN.replace("1200", "1,2 kB"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": 'Size; of a 12" disc,\n"unclosed\n\n' + CLEAN,
    "title that names a column": "Content\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n  \n,\nNA") + ",,,,\n\n",
    "header case": CLEAN.replace("content,size", " Content , SIZE"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("size,", "size"),
    "short rows": CLEAN.replace("size", "size,remark"),
    "other columns": CLEAN.replace("size", "size,country,county,headline,amount"),
    "quotes": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "space before quotes": CLEAN.replace(",3", ', "3"'),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
@pytest.mark.filterwarnings("ignore:.*(has no unit|ignored)")
def test_a_saved_file_reads_like_the_clean_one(read, data):
    assert read(data) == ROWS


FAULTS = [
    ("", "line 1: the file is empty"),
    ("a,1\nb,2\n", "no row names the columns; start with the header content,size"),
    ("content,weight\n", "no column 'size' among 'content', 'weight'"),
    ("content,size,Size\n", "columns 2 and 3 are both 'size'"),
    ("content,size (MB)\n", r"column 'size \(MB\)' is not 'size'"),
    ("Title\ncontent,size,dedline\n", "line 2: column 'dedline' is not 'deadline'"),
    ("content,size,cuont\n", "column 'cuont' is not 'count'"),
    ("content,size\na,1\nb,1,5\n", "line 3: 3 fields under a header of 2"),
    ("content,size\na,1\nb,1,,,5\n", "line 3: 5 fields"),
    ('content,size\na,1\n"b,2\nc,3\n', "line 3: a quote is not closed"),
    ('content,size\n"a,1\n"b",2\n', "line 2: a quote is not closed"),
    ("content,size\na\n", "line 2: size is empty"),
    ('content,size\na,"1,200"\n', "line 2: size '1,200' is ambiguous"),
    ("content;size\na;1.200\n", "line 2: size '1.200' is ambiguous"),
    ("content;size\na;1.5\nb;1,5\nc;1,200\n", "line 4: size '1,200' is ambiguous"),
    ("content,size\na,100Mb\n", "line 2: size is '100Mb'"),
    ("content,size\na,1 2\n", "line 2: size is '1 2'"),
    (b"content,size\n" + "филиппы".encode("cp1251"), "line 2: .*UTF-8"),
    ("content,size\né,1\n".encode() + b"\xe9,2\n", "line 3: byte 0xe9 is not UTF-8"),
    (CLEAN.encode("utf-16")[:-1], "cut short"),
    (b"content,size\na,1\n\0\0\0", "line 3: a zero byte"),
    (gzip.compress(CLEAN.encode())[:-9], "gzip data is damaged or cut short"),
    (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "gzip data is damaged"),
    (gzip.compress(b"PAR1"), "gzip, and is no CSV; unpack it"),
    (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    (b"PK\x03\x04cut", "not a readable workbook"),
    (b"PAR1cut", "cannot read it as Parquet"),
]


@pytest.mark.parametrize(("data", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        ("content,size\na,1.125\n", [1.125]),
        ("content\tsize\na\t1.125\n", [1.125]),
        ("content;size\na;1,125\n", [1.125]),
        ("content;size\na;1.125\nb;0.5\n", [1.125, 0.5]),
        ("content;size\na;1.125\nb;2.000.000\n", [1125, 2e6]),
        ("content\tsize\na\t1.125\nb\t0,5\n", [1125, 0.5]),
        ("content,size\na,1'125.5\nb,1.1kB\nc,512 MiB\n", [1125.5, 1100, 2**29]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no unit")
def test_the_column_and_the_separator_settle_the_decimal_mark(read, rows, sizes):
    assert [size for _, size in read(rows)] == sizes


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_errors_give_the_true_line(read, any_block_size, end):
    rows = ["Title", "", "content,size", '"two', 'lines",1', "", *["a,1"] * 40, "b,x", "c,1"]
    with pytest.raises(InputError, match=r"contents\.csv, line 47: size is 'x'"):
        read(end.join(rows))


def test_an_encoding_may_first_show_late_in_a_file(read, any_block_size):
    filler = b"a,1\n" * 50
    assert read(b"content,size\n" + filler + b"caf\xe9,2\n")[-1] == ("café", 2)
    with pytest.raises(InputError, match="UTF-8"):
        read(b"content,size\ncaf\xe9,2\n" + filler + "café,2\n".encode())


def odd_names(seed):
    rng = random.Random(seed)
    letters = rng.sample("ab1'''\",;=+-@ \t\n\ré\\#`\u00a0", k=rng.randint(2, 8))
    return ["".join(rng.choices(letters, k=rng.randint(1, 6))) for _ in range(40)]


@pytest.mark.parametrize("seed", range(25))
def test_any_name_reads_back_and_none_is_a_formula(tmp_path, any_block_size, seed):
    path, names = tmp_path / "names.csv", odd_names(seed)
    write_csv(pl.DataFrame({"content": names, "size": 1}), path)
    assert read_table(path, ["content", "size"]).names("content").to_list() == names
    with path.open(encoding="utf-8", newline="") as file:
        for name, _ in csv.reader(file):
            assert not name.lstrip().startswith(tuple("=+-@")) or float(name) < 0


def test_ordinary_names_and_negative_numbers_are_written_as_they_are(tmp_path):
    names = ["007", "/a?b=c", "-5", "'tis", "=SUM(A1)"]
    write_csv(pl.DataFrame({"name": names, "slot": -2, "size": 1e12}), tmp_path / "out.csv")
    written = [f"{name},-2,1000000000000" for name in [*names[:-1], "'=SUM(A1)"]]
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == written


def test_too_many_lines_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 5)
    (tmp_path / "big.csv").write_text("not even a header\n" + "a,1\n" * 11)
    with pytest.raises(InputError, match="more rows than the limit of 10"):
        read_table(tmp_path / "big.csv", ["content"], most_rows=10)


def test_a_gzipped_table_is_held_to_the_limit_whatever_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 5)
    (tmp_path / "big.csv").write_bytes(gzip.compress(b"not even a header\n" + b"a,1\n" * 1001))
    with pytest.raises(InputError, match="more rows than the limit of 1,000"):
        read_table(tmp_path / "big.csv", ["content"], most_rows=1000)


def test_parquet_keeps_its_types_and_row_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 2)
    path = tmp_path / "[odd] name.parquet"
    pl.DataFrame({"Size": [1, 2, -3], "content": [7, 8, 9]}).write_parquet(path)
    table = read_table(path, ["content", "size"])
    assert table.names("content").to_list() == ["7", "8", "9"]
    with pytest.raises(InputError, match="row 3: size is -3"):
        table.numbers("size")
    with pytest.raises(InputError, match="more rows than the limit of 2"):
        read_table(path, ["content"], most_rows=2)


def test_two_files_for_one_table_are_ambiguous(tmp_path):
    (tmp_path / "Cells.CSV").touch()
    assert find_table(tmp_path, "cells") == tmp_path / "Cells.CSV"
    (tmp_path / "cells.xlsx").touch()
    with pytest.raises(InputError, match=r"Cells\.CSV and cells\.xlsx .* keep only one"):
        find_table(tmp_path, "cells")
