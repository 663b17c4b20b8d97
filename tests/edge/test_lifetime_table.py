"""The table of lifetimes as files, and as a real nginx origin sends it to a real nginx cache."""

import re
import socket
import time
from email.utils import parsedate_to_datetime

import polars as pl
import pytest
from edge.servers import Nginx, OriginNginx, require

from cacheplan import InputError
from cacheplan.policies import Lifetime, can_be_pattern, check_lifetimes_output, write_lifetimes
from cacheplan.scenario import UrlRule, first_match, read_rules

ODD_URLS = [
    '/a"b', "/a'b", "/$host", "/${uri}x", "/a;b", "/a{b}", "/a}", "/~user", "/a.b", "/(a)+[b]",
    "/default", "/include", "/é/日本", "/a%20b", "/q?x=1&y=$2", "/" + "$" * 998 + "x",
    "/" + "\N{GRINNING FACE}" * 999,
]  # fmt: skip


@pytest.fixture
def serve(origin, tmp_path):
    """Starts an nginx origin with a table of some rows, or with None without one."""
    require(Nginx)
    started = []

    def start(rows, **options):
        table = None if rows is None else tmp_path / "lifetimes.conf"
        if table:
            write_lifetimes([Lifetime(*row) for row in rows], table)
        folder = tmp_path / f"origin{len(started)}"
        started.append(OriginNginx(folder, origin.address, table, **options))
        return started[-1]

    yield start
    for server in started:
        server.stop()
    for server in started:
        assert not re.search(r"\[(warn|alert|emerg)", (server.folder / "output").read_text())


def directives(answer):
    return sorted(re.split(" *, *", ",".join(answer.headers.get_all("Cache-Control", []))))


def sent_lifetime(server, target, host="example.org"):
    """By a bare socket, since `http.client` sends only ASCII."""
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(f"GET {target} HTTP/1.0\r\nHost: {host}\r\n\r\n".encode())
        with connection.makefile("rb") as answer:
            return int(re.search(rb"max-age=(\d+)", answer.read())[1])


class EveryPath(dict):
    def get(self, path, default=None):
        return {"Cache-Control": "max-age=600"}


def test_only_the_lifetime_changes(serve, origin):
    server = serve([("/*", 90, 600)])
    for stated, wanted in {
        "max-age=600": "max-age=90",
        "public,Max-Age=600 , no-transform": "public, max-age=90, no-transform",
        "max-age=600, stale-while-revalidate=600": "max-age=90, stale-while-revalidate=600",
        "public, max-age=5, s-maxage=600": "public, max-age=5, s-maxage=90",
        "s-maxage=600, max-age=600, immutable": "s-maxage=90, max-age=600, immutable",
        "s-maxage=600, stale-if-error=7": "s-maxage=90, stale-if-error=7, max-age=1",
    }.items():
        origin.headers["/a"] = {"Cache-Control": stated}
        assert directives(server.get("/a")) == sorted(wanted.split(", ")), stated


def test_expires_and_a_second_line_agree_with_the_new_lifetime(serve, origin):
    expires = "Fri, 01 Jan 2100 00:00:00 GMT"
    origin.headers["/a"] = {"Cache-Control": "public", "cache-control": "max-age=600"}
    origin.headers["/a"]["Expires"] = expires
    answer = serve([("/a", 90, 600)]).get("/a")
    assert directives(answer) == ["max-age=90", "public"]
    date, expires = (parsedate_to_datetime(*answer.headers.get_all(n)) for n in ("Date", "Expires"))
    assert (expires - date).total_seconds() == 90


def test_other_answers_are_as_without_the_table(serve, origin):
    changed, plain = serve([("/zero", 90, 0), ("/*", 9000, 600)]), serve(None)
    usual = {"Cache-Control": "max-age=600"}
    stated = """max-age=60|max-age=6000|max-age=0|public|max-age=600, s-maxage=60|x-max-age=600
        |private, max-age=600|max-age=600, No-Store|no-cache, max-age=600|max-age=600x
        |max-age=600, must-revalidate|s-maxage=600, proxy-revalidate|max-age=600, max-age=5
        |note="a, max-age=600, b"|s-maxage=600, max-age=soon"""
    cases = [("GET", "/a", 200, {"Cache-Control": text.strip()}) for text in stated.split("|")]
    cases += [("GET", "/a", status, usual) for status in (301, 404, 500)]
    cases += [("POST", "/a", 200, usual), ("GET", "/zero", 200, {"Cache-Control": "max-age=0"})]
    cases += [("GET", "/a", 200, {}), ("GET", "/a", 200, {"Expires": "0"})]
    cases += [
        ("GET", "/a", 200, usual | {name: value})
        for name, value in {
            "Set-Cookie": "a=1",
            "cache-control": "private",  # on a second line
            "Surrogate-Control": "max-age=5",
            "CDN-Cache-Control": "max-age=5",
        }.items()
    ]
    for method, path, status, headers in cases:
        origin.statuses[path], origin.headers[path] = status, headers
        answers = [server.get(path, method=method) for server in (changed, plain)]
        ours, theirs = ([h for h in a.headers.items() if h[0] != "Date"] for a in answers)
        assert ours == theirs
    origin.headers["/a"] = usual | {"Surrogate-Control": 'content="ESI/1.0"'}
    assert directives(changed.get("/a")) == ["max-age=9000"]


def test_a_304_carries_the_new_lifetime(serve, origin):
    origin.statuses["/a"], origin.headers["/a"] = 304, {"Cache-Control": "public, max-age=600"}
    answer = serve([("/a", 90, 600)]).get("/a", method="HEAD")
    assert (answer.status, directives(answer)) == (304, ["max-age=90", "public"])


def test_urls_stay_text(serve, origin):
    origin.headers = EveryPath()
    urls = [*ODD_URLS, "/Page", "/page", "default", "include"]
    server = serve([(url, number, 600) for number, url in enumerate(urls, 1)])
    assert [sent_lifetime(server, url) for url in urls[:-2]] == list(range(1, len(urls) - 1))
    for other in "/PAGE", "/aXb", "/a", "/example.org", "/pages", "/q?x=1", "/a\\b", "/new":
        assert sent_lifetime(server, other) == 600


def test_nginx_picks_the_row_that_the_rules_pick(serve, origin):
    origin.headers = EveryPath()
    patterns = [
        "/p?id=1", "http://b.example/p", "/p?id=*", "/p", "https://*.example/img/*", "*.png",
        "/img/a.png", "http://a.example:8080/x", "/x",
    ]  # fmt: skip
    server = serve([(pattern, number, 600) for number, pattern in enumerate(patterns, 1)])
    targets = "/p", "/p?id=1", "/p?id=12", "/p?x", "/img/a.png", "/a.png?v=1", "/x", "/y?a.png"
    rules = [UrlRule(pattern) for pattern in patterns]
    for host in "a.example", "b.example", "a.example:8080", "other.org":
        rows = first_match(rules, pl.Series([f"http://{host}{each}" for each in targets]), None)
        wanted = [row + 1 if row < len(rules) else 600 for row in rows]
        assert [sent_lifetime(server, each, host) for each in targets] == wanted
    assert sent_lifetime(server, "/p", "B.Example:443") == 2


@pytest.mark.parametrize("settings", ["", "map_hash_bucket_size 32; map_hash_max_size 16;"])
def test_a_large_table_loads_without_a_warning(serve, origin, settings):
    origin.headers = EveryPath()
    rows = [(f"/{'long/' * 20}{number}", 1000 + number, 600) for number in range(20_000)]
    assert sent_lifetime(serve(rows, settings=settings), rows[-1][0]) == 20_999


def test_static_files_follow_the_comment(serve, tmp_path):
    write_lifetimes([], tmp_path / "empty.conf")
    lines = re.search(r'"(set .*;)"', (tmp_path / "empty.conf").read_text())[1]
    server = serve([("/static/a", 90, 600), ("/static/b", 90, 60)], static=lines)
    (server.folder / "static").mkdir()
    for name, lifetime in ("a", 90), ("b", 600), ("c", 600):
        (server.folder / "static" / name).write_text(name)
        whole = server.get(f"/static/{name}")
        again = server.get(f"/static/{name}", {"If-None-Match": whole.headers["ETag"]})
        assert again.status == 304
        assert directives(whole) == directives(again) == [f"max-age={lifetime}"]
    assert "Cache-Control" not in server.get("/static/missing").headers


def test_a_cache_keeps_copies_as_long_as_the_table_says(serve, launch, origin):
    stated = {"/longer": "max-age=1", "/shorter": "max-age=600", "/new": "max-age=1"}
    stated |= {"/shared": "max-age=0, s-maxage=1", "/private": "private, max-age=1"}
    origin.headers = {path: {"Cache-Control": text} for path, text in stated.items()}
    rows = [("/shorter", 1, 600), *((path, 600, 1) for path in ("/longer", "/shared", "/private"))]
    changed, plain = (launch(Nginx, serve(table).address) for table in (rows, None))
    names = [path[1:] for path in stated]
    assert changed.hits(*names) == plain.hits(*names) == set()
    time.sleep(2.1)  # nginx counts whole seconds
    assert changed.hits(*names) == {"longer", "shared"}
    assert plain.hits(*names) == {"shorter"}


def test_the_csv_is_a_table_of_rules(tmp_path):
    patterns = [*ODD_URLS, "=1+1", "/a,b", "http://example.org/a", "/img/*"]
    rows = [Lifetime(pattern, ttl, 600.0) for ttl, pattern in enumerate(patterns)]
    write_lifetimes([*rows, Lifetime("/img/*", 5, 60.0)], path := tmp_path / "lifetimes.csv")
    assert path.read_text().startswith("pattern,ttl\n")
    assert "\n=" not in path.read_text()
    assert [(rule.pattern, rule.ttl) for rule in read_rules(path)] == [row[:2] for row in rows]


def test_which_names_can_be_patterns():
    good = [*ODD_URLS, "/a", "/p?id=1", "17", "https://example.org/", "http://example.org:81/a"]
    bad = ["/a*", "/a\\b", "/a$", "/a\tb", " /a", "", "/" + "a" * 1000, "/(a|b)", "ftp://a.org/b"]
    bad += ["http://example.org", None]
    assert can_be_pattern(pl.Series(good + bad)).to_list() == [True] * len(good) + [False] * 11
    for name in good:
        assert first_match([UrlRule(name)], pl.Series([name]), None) == [0]


@pytest.mark.parametrize(
    ("name", "other"),
    [("a.csv", "pattern,ttl\n/a,5m\n"), ("a.CONF", "server {}\n"), ("a.map", "/a 1;\n")],
)
def test_only_an_earlier_table_is_replaced(tmp_path, name, other):
    path = tmp_path / name
    for pattern in "/first", "/second":
        write_lifetimes([Lifetime(pattern, 5, 60.0)], path)
    assert "/second" in path.read_text() and "/first" not in path.read_text()
    path.write_text(other)
    with pytest.raises(InputError, match="is not a table of lifetimes"):
        write_lifetimes([], path)
    assert path.read_text() == other


def test_another_ending_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"end it in \.csv"):
        check_lifetimes_output(tmp_path / "lifetimes.txt")
