"""An untidy website: its pages, its visitors, and the application that answers them."""

import asyncio
import gzip
import re
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

_YEAR = 365 * 86400
_CONNECTIONS = 12  # to each cache
_ORIGIN_DELAY = 0.003
_PROBES_A_SECOND = 4
_LOGGED_IN, _WITHOUT_GZIP, _NOT_FOUND = 0.03, 0.03, 0.02  # shares of the requests


class Page(NamedTuple):
    lifetime: int | None  # None if it must not be stored
    plain: bytes
    packed: bytes | None = None
    has_etag: bool = False
    status: int = 200

    @property
    def expires(self):
        """Whether it has a lifetime that `tune` may replace."""
        return self.status == 200 and self.lifetime not in (None, _YEAR)


class Visit(NamedTuple):
    time: float  # seconds from the start
    url: str
    takes_gzip: bool = True
    is_logged_in: bool = False


class Fetch(NamedTuple):
    """A request as the application saw it."""

    time: float
    url: str
    status: int
    size: int
    is_packed: bool


class Served(NamedTuple):
    """A request as its client saw it."""

    time: float
    waited: bool  # for the origin
    age: float | None  # None unless it is a public page that expires
    delay: float  # from when it was due until it was answered


class Website:
    """Articles live for `lifetime` seconds, and prices for half as long. Assets live for a year."""

    def __init__(self, lifetime, seed):
        self.lifetime = lifetime
        self._rng = rng = np.random.default_rng(seed)
        articles = {
            f"/article/{number}": _text(rng, lifetime, size, has_etag=number % 5 == 4)
            for number, size in enumerate(rng.lognormal(9, 0.8, 60))
        }
        prices = {
            f"/api/price?id={number}": Page(lifetime // 2, rng.bytes(int(size)))
            for number, size in enumerate(rng.lognormal(6.5, 0.7, 15))
        }
        assets = {
            f"/assets/{number}.png": Page(_YEAR, rng.bytes(int(size)), has_etag=True)
            for number, size in enumerate(rng.lognormal(9, 0.5, 12))
        }
        self._sections = [(articles, 0.68), (prices, 0.17), (assets, 0.15)]
        self.pages = defaultdict(lambda: Page(lifetime, b"No such page", status=404))
        self.pages |= articles | prices | assets | {"/health": Page(None, b"ok")}

    def new_visits(self, seconds, rate):
        """Steady demand. Popularity falls off by rank, and has nothing to do with size."""
        rng, urls, shares = self._rng, [], []
        for pages, share in self._sections:
            by_rank = 1 / np.arange(1, len(pages) + 1)
            urls += pages
            shares += list(share * by_rank / by_rank.sum())
        visits = [Visit(at, "/health") for at in np.arange(0, seconds, 1 / _PROBES_A_SECOND)]
        for url in rng.choice(urls, int(seconds * rate), p=shares).tolist():
            missing, plain, known = rng.random(3) < (_NOT_FOUND, _WITHOUT_GZIP, _LOGGED_IN)
            url = f"/old/{rng.integers(200)}" if missing else url
            visits.append(Visit(rng.uniform(0, seconds), url, not plain, known))
        return sorted(visits)


def _text(rng, lifetime, size, has_etag):
    plain = rng.choice(np.frombuffer(b"etao ", np.uint8), int(size)).tobytes()
    return Page(lifetime, plain, gzip.compress(plain), has_etag)


def _header(head, name):
    found = re.search(rf"(?im)^{name}: *([^\r]*)", head)
    return found[1] if found else ""


class Application:
    """Answers for the website on loopback. Each answer names the visit that it was fetched for."""

    def __init__(self, website):
        self.pages = website.pages
        self.fetches = {}  # by the number of the visit

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def stop(self):
        self._server.close()

    async def _serve(self, reader, writer):
        try:
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).decode()
                await asyncio.sleep(_ORIGIN_DELAY)
                writer.write(self._answer(head))
                if _header(head, "Connection") == "close":
                    break
        except (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
            pass
        finally:
            writer.close()

    def _answer(self, head):
        url, visit = head.split()[1], _header(head, "X-Visit")
        page = self.pages[url]
        is_packed = bool(page.packed) and "gzip" in _header(head, "Accept-Encoding")
        status, body = page.status, page.packed if is_packed else page.plain
        control = f"public, max-age={page.lifetime}" if page.lifetime else "no-store"
        if _header(head, "Cookie"):
            control = "private, no-cache"
        lines = [f"X-Fetched-For: {visit}", f"Cache-Control: {control}"]
        lines += ["Vary: Accept-Encoding"] * bool(page.packed) + ['ETag: W/"1"'] * page.has_etag
        if page.has_etag and _header(head, "If-None-Match"):
            status, body = 304, b""
        else:
            lines += [f"Content-Length: {len(body)}"] + ["Content-Encoding: gzip"] * is_packed
        assert int(visit) not in self.fetches, "one visit caused two fetches"
        self.fetches[int(visit)] = Fetch(time.time(), url, status, len(body), is_packed)
        return "\r\n".join([f"HTTP/1.1 {status} Answer", *lines, "", ""]).encode() + body


async def send_visits(visits, start, port, application):
    """Send each visit at its time, check its answer, and return how each was served."""
    waiting, answers = enumerate(visits), {}

    async def keep_asking():
        writer = None
        for number, visit in waiting:
            await asyncio.sleep(start + visit.time - time.time())
            if writer is None:
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
            lines = [f"GET {visit.url} HTTP/1.1", "Host: site.test", f"X-Visit: {number}"]
            lines += ["Accept-Encoding: gzip"] * bool(visit.takes_gzip)
            lines += ["Cookie: session=1"] * bool(visit.is_logged_in)
            asked = time.time()
            writer.write("\r\n".join([*lines, "", ""]).encode())
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            _check(visit, application.pages[visit.url], head, await _read_body(reader, head))
            answers[number] = asked, head, time.time() - start - visit.time
            if _header(head, "Connection") == "close":
                writer = writer.close()
        if writer:
            writer.close()

    await asyncio.gather(*(keep_asking() for _ in range(_CONNECTIONS)))
    return list(_served(visits, answers, application))


async def _read_body(reader, head):
    if length := _header(head, "Content-Length"):
        return await reader.readexactly(int(length))
    body = b""
    while size := int(await reader.readline(), 16):
        body += (await reader.readexactly(size + 2))[:-2]
    await reader.readline()
    return body


def _check(visit, page, head, body):
    assert int(head.split()[1]) == page.status, head
    assert body == (page.packed if visit.takes_gzip and page.packed else page.plain), head
    assert ("private" in head) == visit.is_logged_in, head


def _served(visits, answers, application):
    """A copy's age counts from its fetch, or from the last 304 for it."""
    confirmed = defaultdict(list)
    for fetch in application.fetches.values():
        if fetch.status == 304:
            confirmed[fetch.url, fetch.is_packed].append(fetch.time)
    for number, visit in enumerate(visits):
        asked, head, delay = answers[number]
        fetched_for = int(_header(head, "X-Fetched-For"))
        # nginx does not update a copy's headers from a 304.
        waited = fetched_for == number or _header(head, "X-Cache") == "REVALIDATED"
        copy, age = application.fetches[fetched_for], None
        if application.pages[visit.url].expires and not visit.is_logged_in:
            checks = [at for at in confirmed[copy.url, copy.is_packed] if at < asked]
            age = 0.0 if waited else max(0.0, asked - max([copy.time, *checks]))
        yield Served(asked, waited, age, delay)
