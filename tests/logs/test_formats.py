"""The same three requests in every format give the same problem."""

import bz2
import gzip
import json
import lzma
import struct
from datetime import UTC, datetime

import polars as pl
import pytest
import xlsxwriter
import zstandard

from cacheplan import InputError

TEN = 1_772_359_200  # 2026-03-01T10:00:00Z
ROWS = [(TEN, 7, 100), (TEN + 60, 8, 250), (TEN + 3700, 7, 100)]
CLF = '[{t:%d/%b/%Y:%H:%M:%S} +0000] "GET /{n} HTTP/1.1" 200 {size}'
TEXT_FORMATS = {
    "common": ("combined", "", "192.0.2.1 - - " + CLF),
    "combined": ("combined", "", "192.0.2.1 - bob " + CLF + ' "http://r/" "Agent (a; b)" 0.1'),
    "host name": ("combined", "", "pc-7.example.org - - " + CLF),
    "ipv6": ("combined", "", "2001:db8::1 - Ann Lee " + CLF),
    "forwarded": ("combined", "", "192.0.2.1, 198.51.100.1 - - " + CLF),
    "virtual host": ("combined", "", "example.org:443 192.0.2.1 - - " + CLF),
    "syslog": ("combined", "", "Mar  1 10:00:00 web nginx[71]: 192.0.2.1 - - " + CLF),
    "no protocol": ("combined", "", "192.0.2.1 - - " + CLF.replace(" HTTP/1.1", "")),
    "squid": ("squid", "", "{s}.120     45 192.0.2.1 TCP_MISS/200 {size} GET /{n} - DIRECT/- a/b"),
    "cloudfront": (
        "w3c",
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
        "cs-uri-stem sc-status cs-uri-query\n",
        "{t:%Y-%m-%d\t%H:%M:%S}\tARN1\t{size}\t192.0.2.1\tGET\td1.example.net\t/{n}\t200\t-",
    ),
    "iis": (
        "w3c",
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem sc-status sc-bytes\n",
        "{t:%Y-%m-%d %H:%M:%S} GET /{n} 200 {size}",
    ),
    "nginx json": (
        "jsonl",
        "",
        '{{"time_local":"{t:%d/%b/%Y:%H:%M:%S} +0000","request":"GET /{n} HTTP/2.0",'
        '"status":"200","body_bytes_sent":"{size}"}}',
    ),
    "caddy": (
        "jsonl",
        "",
        '{{"ts":{s}.5,"request":{{"method":"GET","host":"h","uri":"/{n}"}},"size":{size}}}',
    ),
    "cloudflare": (
        "jsonl",
        "",
        '{{"EdgeStartTimestamp":{s}000000000,"ClientRequestURI":"/{n}","EdgeResponseBytes":{size}}}',
    ),
    "csv": ("table", "time,url,bytes\n", "{s},/{n},{size}"),
    "quoted": ("table", '"Time","Note","URL","Size"\n', '"{t:%F %T}","a,""b""\nc","/{n}","{size}"'),
    "tabs": ("table", "Export\n\n Time Stamp\tPath\tBYTES\n", "{s}000\t/{n}\t{size}\n\t\t"),
    "semicolons": ("table", "date;time;url;size\n", "{t:%d.%m.%Y;%H:%M:%S};/{n};{size},0"),
    "spaces": ("table", "time id size\n", "{s}  /{n} {size}"),
    "text": ("text", "# a trace\n", "{s} /{n} {size}"),
}


def text_of(kind):
    _, header, row = TEXT_FORMATS[kind]
    rows = (row.format(s=s, t=datetime.fromtimestamp(s, UTC), n=n, size=z) for s, n, z in ROWS)
    return header + "\n".join(rows) + "\n"


def assert_the_rows(outcome, prefix="/"):
    seven, eight = f"{prefix}7", f"{prefix}8"
    assert outcome.skipped == {}
    assert outcome.problem.start == datetime.fromtimestamp(TEN, UTC)
    assert outcome.sizes == {seven: 100, eight: 250}
    assert outcome.requests == [(seven, 0, "edge", 1), (seven, 1, "edge", 1), (eight, 0, "edge", 1)]


@pytest.mark.parametrize("kind", TEXT_FORMATS)
def test_text_formats_are_detected(kind, run, write):
    outcome = run(write(text_of(kind)), "--slot", "1h")
    assert outcome.figures["files"][0]["format"] == TEXT_FORMATS[kind][0]
    assert_the_rows(outcome)


@pytest.mark.parametrize("kind", ["combined", "cloudfront", "caddy", "csv"])
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_encodings_and_line_ends(kind, encoding, ending, run, write):
    data = text_of(kind).replace("\n", ending).encode(encoding)
    assert_the_rows(run(write(data), "--slot", "1h"))


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress, bz2.compress, lzma.compress])
def test_compressed_files_joined_end_to_end(pack, run, write):
    data = text_of("combined").encode()
    outcome = run(write(pack(data[:50]) + pack(data[50:])), "--slot", "1h")
    assert_the_rows(outcome)
    assert not outcome.figures["warnings"]


def test_oracle_general(run, write):
    data = b"".join(struct.pack("<IQIq", *row, -1) for row in ROWS)
    assert_the_rows(run(write(zstandard.compress(data)), "--slot", "1h"), prefix="")


def test_oracle_general_with_large_ids_and_a_cut_record(run, write, small_chunks):
    data = b"".join(struct.pack("<IQIq", n, 2**64 - 1, 9, n + 2) for n in range(400))
    outcome = run(write(data[:-5]))
    assert outcome.sizes == {str(2**64 - 1): 9}
    assert (outcome.figures["rows_used"], outcome.skipped) == (399, {"unreadable": 1})


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet(zone, run):
    time = pl.from_epoch("timestamp")
    pl.DataFrame(ROWS, ["timestamp", "obj_id", "size"], orient="row").with_columns(
        time.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if zone else time
    ).write_parquet("log[1]")
    assert_the_rows(run("log[1]", "--slot", "1h"), prefix="")


def test_workbook(run):
    with xlsxwriter.Workbook("log.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 0, ["Time", "URL", "Bytes", "Zip", "Cost", "Rate", "State"])
        for at, (time, name, size) in enumerate(ROWS, start=2):
            when = datetime.fromtimestamp(time, UTC).replace(tzinfo=None)
            sheet.write_row(at, 0, [when, f"/{name}", size])
    assert_the_rows(run("log.xlsx", "--slot", "1h"))


def test_other_column_names_are_mapped(run, write):
    log = write(text_of("csv").replace("time,url,bytes", "when,what,octets"))
    with pytest.raises(InputError, match="--column time="):
        run(log)
    mapping = ["--column=time=when", "--column=content=What", "--column=size=octets"]
    assert_the_rows(run(log, "--slot", "1h", *mapping))
    with pytest.raises(InputError, match="did you mean 'octets'"):
        run(log, *mapping[:2], "--column=size=octet")


@pytest.mark.parametrize("separator", ", ")
def test_columns_by_number(separator, run, write):
    log = write([separator.join([f"/{n}", "x", str(size), str(time)]) for time, n, size in ROWS])
    mapping = ["--column=time=4", "--column=content=1", "--column=size=3"]
    assert_the_rows(run(log, "--slot", "1h", *mapping))


def test_w3c_fields_change_within_a_file(run, write):
    more = "#Fields: cs-uri-stem cs-uri-query sc-bytes date time\n/9 v=2 5 2026-03-01 10:00:01\n?\n"
    outcome = run(write(text_of("iis") + more), "--timezone", "Asia/Tokyo")
    assert outcome.sizes == {"/7": 100, "/8": 250, "/9?v=2": 5}
    assert outcome.figures["start"] == "2026-03-01T10:00:00Z"
    assert "line 8" in outcome.stderr


def test_hosts_keep_equal_paths_apart(run, write):
    rows = [{"ts": TEN, "http_host": host, "uri": "/", "size": len(host)} for host in ("a", "B.c")]
    assert run(write([*map(json.dumps, rows)])).sizes == {"http://a/": 1, "http://b.c/": 3}


def test_varnishncsa_urls_stay_whole(run, write, line):
    assert run(write([line("http://example.org/a?b")])).sizes == {"http://example.org/a?b": 100}


def test_broken_json_lines_are_counted(run, write):
    escaped = rf'{{"ts":{TEN},"request":{{"uri":"/\xE9"}},"size":1}}'
    outcome = run(write(text_of("caddy") + f'{{"ts": 1,\n[1]\n{{"a": }}\n{escaped}\n'))
    assert outcome.skipped == {"unreadable": 3}
    assert outcome.sizes == {"/7": 100, "/8": 250, "/%E9": 1}


def test_names_stay_text_and_are_no_formulas(run, write):
    names = ["007", "7", "NA", "1e3", "=SUM(A1)", "café"]
    text = "time,id,size\n" + "".join(f"{TEN},{name},5\n" for name in names)
    outcome = run(write(text.encode("cp1252")))
    assert set(outcome.sizes) == set(names)
    assert "\n=" not in (outcome.folder / "contents.csv").read_text("utf-8")
    assert "Windows-1252" in outcome.stderr


def test_bad_table_rows_are_counted_and_shift_nothing(run, write):
    more = f'time,url,bytes\n{TEN},/a,5,6\n{TEN},"/b,5\n{TEN},/c,lots\n{TEN},/d,"1,200"\n'
    outcome = run(write(text_of("csv") + more))
    assert outcome.skipped == {"unreadable": 3}
    assert outcome.sizes == {"/7": 100, "/8": 250, "/d": 1200}


def test_thousands_marks_beside_decimal_commas(run, write):
    assert run(write(f"time;url;size\n{TEN},5;/a;1.200\n")).sizes == {"/a": 1200}


def test_formats_mix_and_folders_open(run, write):
    for kind in ("combined", "squid", "cloudfront"):
        write(text_of(kind), f"logs/{kind}")
    assert run("logs", "--slot", "1d").requests == [("/7", 0, "edge", 6), ("/8", 0, "edge", 3)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "has no rows"),
        (b"time,url,size\n", "has no rows"),
        (b"Dear diary\n", "line 1: 'Dear diary' is in no format"),
        (bytes(range(1, 256)) * 9, "no format"),
        (b'[\n {"time": 1, "url": "a"}\n]', "JSON array"),
        (b"PAR1 and no more", "Parquet"),
        (b"time,url,url\n1,a,b\n", "two columns"),
    ],
)
def test_what_is_no_log_is_refused(data, message, run, write):
    with pytest.raises(InputError, match=message):
        run(write(data))


@pytest.mark.parametrize(("version", "layout"), [(2, "<IQIIq"), (3, "<IQqI12x"), (5, "<IQqI20x")])
def test_lcs_counts_only_reads(version, layout, run, write, small_chunks):
    magic, tenant = struct.pack("<Q", 0x123456789ABCDEF0), 7 << 8
    header = (magic + struct.pack("<Q", version)).ljust(8184, b"\0") + magic
    rows = [(*row, tenant | 12) for row in ROWS] + [(TEN, 9, 5, tenant | 13)]
    records = b"".join(struct.pack(layout, *row, *[-1] * (version == 2)) for row in rows)
    outcome = run(write(header + records))
    assert (outcome.sizes, outcome.skipped) == ({"7": 100, "8": 250}, {"not_get": 1})
    with pytest.raises(InputError, match="header is damaged"):
        run(write(header[:5000]))


@pytest.mark.parametrize(
    ("header", "times", "size"),
    [
        ("timestamp (ms),url,size (kB)", "0 7200000", "1.5"),
        ("Time [min];Object ID;Size [KiB]", "0 120", "1,46"),
        ("t (\N{MICRO SIGN}s),url,size_mb", "0 7200000000", "0.0015"),
        ("Time (Ms),Url,Size (K B)", '0 "7,200,000"', "1.5"),
        ("time (ms);url;size", "1.200 7.201.200,5", "1500"),
        ("time_ms,url,bytes", "0 7200000", "1500"),
        ("time (hours, from the start),url (path, query),size (kB, packed)", "0 2", "1.5"),
        ('"time (s, UTC)",url,"size (bytes, packed)"', "40000.5 47200.5", "1500"),
        ("time (ms) url size (kB)", "0 7200000", "1.5"),
        ("timestamp (ms),url,size", "1772445600000 1772452800000", "1500"),
        ("timestamp (ms),url,size", "1772445600.000 1772452800.000", "1500"),
        ("time (UTC),url,size", "2026-03-02T10:00:00 2026-03-02T12:00:00", "1500"),
    ],
)
def test_a_unit_in_a_heading_is_obeyed(header, times, size, run, write):
    mark = next(mark for mark in ";, " if mark in header)
    rows = [mark.join([time, "/a", size]) for time in times.split()]
    outcome = run(write([header, *rows]), "--slot", "1h")
    assert outcome.figures["slots"] == 3
    assert outcome.sizes["/a"] == pytest.approx(1500, abs=5)


def test_options_go_with_a_unit_in_a_heading(run, write):
    log = write(["when (ms),what,weight (kB)", "0,/a,2", "7200,/a,2"])
    columns = [f"--column={role}={n}" for n, role in enumerate(("time", "content", "size"), 1)]
    outcome = run(log, *columns, "--slot", "1s")
    assert (outcome.figures["slots"], outcome.sizes) == (8, {"/a": 2000})
    assert run(log, *columns, "--slot", "1h", "--time-format", "s").figures["slots"] == 3


@pytest.mark.parametrize(
    "header", ["time,url,size (blocks)", "time,url,size (Mb)", "time (CET),url"]
)
def test_a_remark_that_is_not_understood_is_asked_about(header, run, write):
    with pytest.raises(InputError, match="--column"):
        run(write([header, "1772445600,/a,3"]))
