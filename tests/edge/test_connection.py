"""The pool of connections, and its reader of answers beside the standard library's."""

import asyncio
import io
from http.client import HTTPResponse
from types import SimpleNamespace

import pytest

from cacheplan.edge.connection import ConnectionPool, read_answer
from cacheplan.edge.edges import parse_address

NEXT = b"HTTP/1.1 204 No Content\r\n\r\n"


def read(data, *, to_head=False):
    """The first answer in `data`, and what is left unread."""

    async def run():
        reader = asyncio.StreamReader()
        reader.feed_data(data)
        reader.feed_eof()
        return await read_answer(reader, to_head=to_head), await reader.read()

    return asyncio.run(run())


class Unclosed(io.BytesIO):
    def close(self):
        pass


@pytest.mark.parametrize(
    ("method", "data"),
    [
        ("GET", b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\nVary: A\r\nvary:B\r\n\r\nabc"),
        ("GET", b"HTTP/1.1 200\r\nContent-Length: 200000\r\n\r\n" + b"x" * 200_000),
        ("HEAD", b"HTTP/1.1 404 Not Found\r\nContent-Length: 3\r\n\r\n"),
        ("GET", b"HTTP/1.1 304 Not Modified\r\nContent-Length: 3\r\n\r\n"),
        ("GET", b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"),
        ("GET", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nA;x=1\r\n0123456789\r\n"
         b"2\r\n\r\n\r\n0\r\nTrailer: 1\r\n\r\n"),
        ("GET", b"HTTP/1.1 200 OK\r\nConnection: Close\r\nContent-Length: 1\r\n\r\nx"),
        ("GET", b"HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\nx"),
        ("GET", b"HTTP/1.1 502 the origin, \xe9\r\n\r\nto the end"),
    ],
    ids=range(9),
)  # fmt: skip
def test_answers_are_read_as_the_standard_library_reads_them(method, data):
    file = Unclosed(data + NEXT)
    twin = HTTPResponse(SimpleNamespace(makefile=lambda _: file), method=method)
    twin.begin()
    twin.read()
    headers = {name.lower(): twin.getheader(name) for name in twin.headers}
    expected = (twin.status, twin.reason, headers, not twin.will_close), file.read()
    assert read(data + NEXT, to_head=method == "HEAD") == expected


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (b"SSH-2.0\r\n\r\n", ValueError),
        (b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n", ValueError),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", ValueError),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort", EOFError),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n", EOFError),
    ],
)
def test_a_broken_answer_is_an_error(data, error):
    with pytest.raises(error):
        read(data)


def test_paths_go_byte_for_byte_and_each_request_waits_its_turn(origin, monkeypatch):
    paths, pauses = ["/a/../b//%7e%zz|{x}", "/a?", "/c"], []

    async def sleep(seconds):
        pauses.append(seconds)

    async def run():
        pool = ConnectionPool(parse_address(origin.address), rate=0.001)
        await asyncio.gather(*(pool.send("GET", path, {"Host": "a.test"}, 60) for path in paths))
        pool.close()

    monkeypatch.setattr("asyncio.sleep", sleep)
    asyncio.run(run())
    assert set(origin.take_paths()) == set(paths)
    assert pauses == pytest.approx([0, 1000, 2000], abs=100)
