"""The cache status, age and lifetime in each vendor's log."""

import json
import re
import subprocess
import time
from pathlib import Path

import polars as pl
import pytest
from edge.servers import Nginx, Origin, Varnish, require
from waiting import until

from cacheplan.logs import STATUS_FORMAT_HINT, preview_logs, read_options_of
from cacheplan.logs.accounting import Accounting
from cacheplan.logs.cache_status import CacheStatus, status_of
from cacheplan.logs.reader import LogSet

SAMPLES = Path(__file__).parent / "samples"
DOC = (Path(__file__).parents[2] / "docs/cache-status.md").read_text(encoding="utf-8")
START = 1_772_445_600
COMBINED = '192.0.2.1 - - [02/Mar/2026:10:00:0{n} +0000] "GET /a HTTP/1.1" 200 900 "-" "A b"'
RECORD = '"time":177244560{n},"url":"/a","status":200,"bytes":900'


def rows_of(log, **options):
    """The cleaned rows, in which `did` is the name of the cache status."""
    logs = LogSet(read_options_of(log, **options), Accounting())
    rows = pl.concat([batch for log in logs for batch in log])
    if "cache_status" not in rows.columns:
        return rows
    names = [status.name for status in CacheStatus]
    return rows.with_columns(did=pl.Series(names).gather(rows["cache_status"]))


def lines(template, *rows):
    """`template` may start with lines of header. `{0}` is a row's first value."""
    *header, line = template.split("\n")
    rows = [row if isinstance(row, tuple) else (row,) for row in rows]
    return header + [line.format(*row, n=n) for n, row in enumerate(rows)]


def records(*more, **shared):
    usual = {"url": "/a", "status": 200, "bytes": 900} | shared
    return [json.dumps({"time": START + n} | usual | each) for n, each in enumerate(more)]


def test_the_documented_words_have_their_documented_meaning():
    header, _, *rows = re.search(r"(?s)\| Vendor .*?\n\n", DOC)[0].strip().splitlines()
    meanings = [cell.strip().upper() for cell in header.split("|")[2:-1]]
    checked = 0
    for row in rows:
        for meaning, cell in zip(meanings, row.split("|")[2:-1], strict=True):
            for word in re.findall("`(.*?)`", cell):
                assert status_of(word).name == meaning, word
                checked += 1
    assert checked > 70


@pytest.mark.parametrize(
    ("logged", "meaning"),
    {
        "HIT-STALE-CLUSTER-WAIT": "STALE",
        "MISS-CLUSTER-REFRESH": "REVALIDATED",
        "MISS-WAIT": "MISS",
        "TCP_MISS_ABORTED/200": "MISS",
        "TCP_MEM_HIT:HIER_NONE": "HIT",
        "TCP_HIT from a23-1.example (AkamaiGHost/1.0, x) (-)": "HIT",
        "RefreshHit from cloudfront": "REVALIDATED",
        "Miss from child, Hit from parent": "HIT",
        "HIT, MISS": "HIT",
        "MISS,%20MISS": "MISS",
        "HIT (3)": "HIT",
        "Edge; fwd=uri-miss; stored, Front; fwd=stale; fwd-status=304": "REVALIDATED",
        "Edge; hit; ttl=-4": "STALE",
        "": "NONE",
        "MISS, SOMETHING": "UNKNOWN",
        "HIT-NEW": "UNKNOWN",
        "TCP_ODD_HIT": "UNKNOWN",
        "unknown": "UNKNOWN",
        "1": "UNKNOWN",
    }.items(),
)
def test_lists_suffixes_and_unknown_words(logged, meaning):
    assert status_of(logged).name == meaning


@pytest.mark.parametrize(
    "template",
    [
        COMBINED + " {0}",
        COMBINED + ' "{0}"',
        COMBINED + " [{0}] 0.004",
        COMBINED + ' "-" rt=0.004 cs={0} uct="0.1"',
        COMBINED.replace("- - [", "- {0} ["),
        COMBINED.replace(" 900", " {0} 900"),
        COMBINED.removesuffix(' "-" "A b"') + ' "{0}" "www.example.org"',
        "{0} " + COMBINED,
        "{{" + RECORD + ',"upstream_cache_status":"{0}"}}',
        "{{" + RECORD + ',"resp_headers":{{"X-Cache":["{0}"]}}}}',
        "{{" + RECORD + ',"cache_status":"enabled","outcome":"{0}"}}',
        "time,url,bytes,Cache Result\n177244560{n},/a,900,{0}",
        "time;url;bytes;status\n177244560{n};/a;900;{0}",
        "#Fields: date time cs-uri sc-bytes sc(X-Cache)\n2026-03-02 10:00:0{n} /a 900 {0}",
        'ts=177244560{n} url=/a status=200 bytes=900 cache="{0}"',
        "time:177244560{n}\turi:/a\tstatus:200\tsize:900\tcache:{0}",
    ],
)
def test_the_status_is_found_in_any_place(template, write):
    rows = rows_of(write(lines(template, "MISS", "HIT", "HIT", "BYPASS", "EXPIRED", "-", "Odd")))
    assert rows["did"].to_list() == ["MISS", "HIT", "HIT", "PASS", "EXPIRED", "NONE", "UNKNOWN"]
    assert rows["unknown_word"].to_list() == [None] * 6 + ["Odd"]
    assert rows["name"].str.ends_with("/a").all() and set(rows["sent"]) == {900}


@pytest.mark.parametrize("field", ["BYPASS", "cache=BYPASS", "cache=pass"])
def test_a_log_of_passes_alone_has_a_status(field, write, command):
    log = write(lines(COMBINED + " {0}", field, field))
    assert rows_of(log)["did"].to_list() == ["PASS", "PASS"]
    assert "the cache passed every request to the origin" in command("tune", log).err


@pytest.mark.parametrize(
    "name",
    [
        "akamai_two_hosts.json",
        "bunny.log",
        "cloudfront_content_len.log",
        "cloudfront_realtime.tsv",
        "easyengine.log",
        "fastly_request_is_method.json",
        "frontdoor.json",
        "keycdn.log",
        "lancache.log",
        "meta_cdn.csv",
        "no_ident.log",
    ],
)
def test_the_samples_start_with_a_hit(name):
    assert rows_of(SAMPLES / name)["did"][0] == "HIT"


VENDORS = {
    "squid": (
        "177244560{n}.1 12 192.0.2.1 {0}/200 900 GET http://a.org/ - HIER_NONE/- text/html",
        {"TCP_MEM_HIT": "HIT", "TCP_REFRESH_UNMODIFIED": "REVALIDATED", "TCP_DENIED": "NONE"},
    ),
    "traffic server": (
        "177244560{n}.1 chi=192.0.2.1 cqu=/a pssc=200 pscl=900 crc={0} sssc={1}",
        {("TCP_HIT", "000"): "HIT", ("TCP_IMS_MISS", 304): "REVALIDATED"},
    ),
    "nginx proxy manager": (
        '[02/Mar/2026:10:00:0{n} +0000] {0} - 200 - GET https a.org "/" [Client ::1] [Length 9]',
        {"HIT": "HIT", "EXPIRED": "EXPIRED"},
    ),
    "varnish": (COMBINED + " {0} {1}", {("hit",) * 2: "HIT", ("miss", "pass"): "PASS"}
                | {("miss",) * 2: "MISS", ("miss", "synth"): "NONE"}),
    "cloudfront": (
        "#Fields: date time cs-uri-stem sc-bytes x-edge-result-type x-edge-response-result-type "
        "x-edge-detailed-result-type\n2026-03-02\t10:00:0{n}\t/a\t900\t{0}\t{1}\t{2}",
        {
            ("Error", "Miss", "ClientCommError"): "MISS",
            ("Error", "Error", "Error"): "NONE",
            ("RefreshHit",) * 3: "REVALIDATED",
            ("Miss", "Miss", "OriginShieldHit"): "HIT",
            ("Miss", "Miss", "MissGeneratedResponse"): "NONE",
        },
    ),
    "cloudflare": (
        "{{" + RECORD + ',"CacheCacheStatus":"{0}","CacheTieredFill":{1},'
        '"OriginResponseStatus":{2}}}',
        {
            ("unknown", "false", 0): "NONE",
            ("unknown", "false", 200): "PASS",
            ("dynamic", "false", 200): "PASS",
            ("miss", "true", 0): "HIT",
            ("miss", "true", 200): "MISS",
            ("expired", "true", 304): "REVALIDATED",
        },
    ),
    "akamai": (
        '{{"reqTimeSec":"177244560{n}","reqPath":"a","bytes":"9","cacheStatus":"{0}",'
        '"cacheable":"{1}"}}',
        {(1, 1): "HIT", (0, 1): "MISS", (0, 0): "PASS", ("-", "-"): "NONE"},
    ),
    "google": (
        '{{"timestamp":177244560{n},"httpRequest":{{"requestUrl":"/a","responseSize":"9"{0}}},'
        '"jsonPayload":{{"statusDetails":"{1}"}}}}',
        {
            (',"cacheLookup":true', "response_sent_by_backend"): "MISS",
            (',"cacheLookup":true,"cacheHit":true', "response_from_cache"): "HIT",
            (',"cacheLookup":true,"cacheHit":true,"cacheValidatedWithOriginServer":true', ""):
                "REVALIDATED",
            ("", "response_sent_by_backend"): "PASS",
            ("", "denied_by_security_policy"): "NONE",
        },
    ),
}  # fmt: skip


@pytest.mark.parametrize("vendor", VENDORS)
def test_each_vendors_fields(vendor, write):
    template, meanings = VENDORS[vendor]
    assert rows_of(write(lines(template, *meanings)))["did"].to_list() == [*meanings.values()]


@pytest.mark.parametrize(
    "more",
    [
        [{"cache_status": "enabled"}, {"cache_status": "disabled"}],
        [{"cache_status": 0}, {"cache_status": 1}],
        [{"verdict": "PASS"}, {"verdict": "BYPASS"}],
        [{"subscription": "expired"}, {"subscription": "stale"}],
        [{"dns_cache": "hit"}, {"dns_cache": "miss"}],
        [{"title": "Miss"}, {"title": "Mr"}],
        [{"age": 31, "ttl": 64}, {"age": 45, "ttl": 64}],
    ],
)
def test_other_fields_do_not_make_a_cache_log(more, write):
    assert not {"cache_status", "age", "lifetime"} & {*rows_of(write(records(*more))).columns}


def test_each_role_can_be_named_or_turned_off(write):
    log = write(lines("177244560{n},/a,{0},{1},{2}", (0, 0, 60), (1, 1, 60)))
    columns = {"time": "1", "content": "2", "cache_status": "3", "age": "4", "ttl": "5"}
    rows = rows_of(log, column=columns)
    assert rows.select("did", "age", "lifetime").rows() == [("MISS", 0, 60), ("HIT", 1, 60)]
    assert preview_logs(log, column=columns).logs[0].columns == columns
    warnings = preview_logs(log, column=columns | {"cache_status": ""}).warnings
    assert "age=4 is not used" in " ".join(warnings)
    log = write(records({"cache_status": "HIT", "age": 1, "cache_control": "max-age=5"}))
    assert "cache_status" not in rows_of(log, column={"cache_status": ""}).columns
    rows = rows_of(log, column={"age": "", "cache_control": ""})
    assert {"did", "age", "lifetime"} & {*rows.columns} == {"did"}


def test_units_in_the_headings_of_an_age_and_a_ttl(write):
    log = write(["time,url,cache,age (ms),TTL [min]", "1,/a,MISS,0,2", "3,/a,HIT,1500,2"])
    assert rows_of(log).select("age", "lifetime").rows() == [(0, 120), (1.5, 120)]


def test_a_data_frame_with_typed_columns():
    frame = pl.DataFrame({"time": [1, 2], "url": "/a", "cache_hit": [False, True], "ttl": 60})
    assert rows_of(frame).select("did", "lifetime").rows() == [("MISS", 60), ("HIT", 60)]


@pytest.mark.parametrize("field", ["{0}", '"{0}"', 'cc="{0}"'])
def test_the_lifetime_that_cache_control_states(field, write):
    stated = {
        "max-age=60": (60, False),
        "public, s-maxage=600, max-age=5": (600, False),
        "Max-Age=60, must-revalidate": (60, True),
        "max-age=60,%20proxy-revalidate": (60, True),
        "private, max-age=60": (0, False),
        "no-store": (0, False),
        "max-age=60, no-cache=set-cookie": (60, False),
        "public, stale-while-revalidate=9": (None, False),
        "-": (None, False),
    }
    rows = rows_of(write(lines(f"{COMBINED} MISS {field}", *stated)))
    assert rows.select("lifetime", "must_revalidate").rows() == [*stated.values()]


@pytest.mark.parametrize(
    ("more", "lifetimes"),
    [
        ({"http_cache_control": ["max-age=9"] * 2}, None),
        ({"cache_control": ["no-cache", "max-age=0"]}, None),
        ({"hsts": ["max-age=31536000"] * 2}, None),
        ({"sent_http_cache_control": ["no-store"] * 2, "ttl": [120, 120]}, [0, 120]),
        ({"cache_control": ["max-age=9"] * 2, "surrogate_control": ["max-age=60"] * 2}, [60, 60]),
        ({"maxAgeSec": [60, 60], "cache_control": ["max-age=60", "max-age=59"]}, [60, 60]),
        ({"ttl": [60, 59]}, [60, None]),
        ({"obj_ttl": ["59.998", "59.001"]}, [60, None]),
    ],
)
def test_only_the_answers_whole_lifetime_counts(more, lifetimes, write):
    logged = pl.DataFrame({"cache_status": ["MISS", "HIT"]} | more).to_dicts()
    assert rows_of(write(records(*logged))).to_dict(as_series=False).get("lifetime") == lifetimes


@pytest.mark.parametrize(
    ("status", "ages"), [("cache_status", [31, 45]), ("upstream_cache_status", [0, 0])]
)
def test_an_age_that_is_not_the_caches_is_left(status, ages, write):
    log = records({status: "MISS", "age": ages[0]}, {status: "HIT", "age": ages[1]})
    assert "age" not in rows_of(write(log)).columns


@pytest.mark.parametrize(
    "own",
    [
        '%{sec}t %U %b "%{Cache-Control}i" %{Varnish:handling}x %{Age}o %{Cache-Control}o',
        '$msec $uri $bytes_sent "$http_cache_control" $sent_http_x_cache $sent_http_age '
        "$upstream_http_cache_control",
    ],
)
def test_the_users_own_format(own, write):
    log = lines('177244560{n} /a 9 "max-age=1" {0} {n} public, max-age=60', "miss", "hit")
    rows = rows_of(write(log), format=own)
    assert rows.select("did", "age", "lifetime").rows() == [("MISS", 0, 60), ("HIT", 1, 60)]


@pytest.mark.parametrize(
    ("client", "inner"),
    [
        ({"WorkerSubrequest": False}, {"WorkerSubrequest": True}),
        ({"ClientRequestSource": "eyeball"}, {"ClientRequestSource": "edgeWorkerFetch"}),
        ({"ParentRayID": "00"}, {"ParentRayID": "7c1a"}),
        ({"is_edge": True}, {"is_edge": False}),
        ({"fastly_is_edge": "1"}, {"fastly_is_edge": "0"}),
        (
            {"properties": {"isReceivedFromClient": True}},
            {"properties": {"isReceivedFromClient": 0}},
        ),
    ],
)
def test_a_request_that_is_logged_twice_counts_once(client, inner, run, write):
    """The client's row gets the status that tells whether the origin was reached."""
    steps = [(inner, "HIT"), (client, "MISS"), (inner, "MISS"), (client, "-"), (client, "HIT")]
    steps += [(inner | {"url": "/other"}, "HIT"), (client, "MISS")]
    log = write(records(*(side | {"cache_status": did} for side, did in steps), time=START))
    assert rows_of(log).filter(pl.col("line").is_in([2, 4, 5, 7]))["did"].to_list() == [
        "HIT", "MISS", "HIT", "MISS",
    ]  # fmt: skip
    outcome = run(log)
    assert (outcome.figures["requests"], outcome.skipped) == (4, {"subrequest": 3})
    assert run(log, "--column", "subrequest=").figures["requests"] == 7


@pytest.fixture
def origin():
    server = Origin()
    server.headers["/a"] = {"Cache-Control": "public, max-age=600"}
    server.headers["/own"] = {"Cache-Control": "no-store"}
    yield server
    server.stop()


def additions():
    nginx, varnish = re.findall("'( cache=.*?)'", STATUS_FORMAT_HINT)
    assert nginx in DOC and varnish in DOC
    return nginx, varnish


def assert_has_milliseconds(rows):
    assert (rows["time"] % 1 > 0).any() and abs(rows["time"][0] - time.time()) < 600


class LoggingNginx(Nginx):
    @property
    def log_format(self):
        combined = (
            '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
            '"$http_referer" "$http_user_agent"'
        )
        return f"'{combined}{additions()[0]}'"


def test_the_hint_works_on_a_real_nginx(origin, tmp_path):
    require(Nginx)
    server = LoggingNginx(tmp_path / "nginx", origin.address)
    try:
        for path in "/a", "/a", "/own":
            server.get(path, {"Cache-Control": "max-age=5"})
        until(lambda: server.access_log.read_text().count("\n") == 3)
    finally:
        server.stop()
    rows = rows_of(server.access_log)
    assert rows.select("did", "lifetime").rows() == [("MISS", 600), ("HIT", 600), ("MISS", 0)]
    assert_has_milliseconds(rows)


def test_the_hint_works_on_a_real_varnish(origin, tmp_path):
    require(Varnish)
    backend = f'backend origin {{ .host = "127.0.0.1"; .port = "{origin.server_port}"; }}'
    server = Varnish(tmp_path / "varnish", f"vcl 4.1; {backend}")
    form = '%h %l %u %t "%r" %s %b "%{Referer}i" "%{User-agent}i"' + additions()[1]
    log = tmp_path / "access.log"

    def is_logged():
        subprocess.run(["varnishncsa", "-d", "-n", server.folder / "n", "-F", form, "-w", log])
        return "/last" in log.read_text()

    try:
        server.get("/a")
        until(lambda: server.get("/a").headers["Age"] != "0")
        server.get("/last", {"Cookie": "user=1"})
        until(is_logged)
    finally:
        server.stop()
    rows = rows_of(log).sort("time")
    first, *_, hit, last = rows.select("did", "age", "lifetime").rows()
    assert (first, hit[::2], last[::2]) == (("MISS", 0, 600), ("HIT", 600), ("PASS", None))
    assert hit[1] >= 1
    assert_has_milliseconds(rows)
