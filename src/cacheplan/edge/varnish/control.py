"""Signed control requests to one Varnish server, and the list of planned copies that it keeps.

`vcl/common.vcl` is the other end. Each request is a HEAD, with an answer of a few headers. Servers
may run the VCL of any release, so what is signed must not change, and a header may be missing.
"""

import hashlib
import re
import time
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import partial

from cacheplan.edge.batch import run_one
from cacheplan.edge.client import REDIRECT_HINT, vary_warnings
from cacheplan.edge.connection import (
    Answer,
    ConnectionPool,
    ControlError,
    Restarted,
    Temporary,
    TimedOut,
)
from cacheplan.edge.keys import Key
from cacheplan.edge.options import ConnectionOptions

_SIGNATURE_SECONDS = 600
_LONGEST_PROMPT_ANSWER = 5.0  # seconds, for whatever cannot involve the origin
_WAITS = 3  # for one answer. A repeated request joins the fetch under way.
_NOTHING = "-"
PAGE_LENGTH = 3500  # a page travels in a header, and nginx by default passes 4 kB of those
_HTTPS = "+https"
_HEADING = "keys"
_PAGE = re.compile(rf"{_HEADING}(?: [!-~]+ /[!-~]*)*")


class VarnishServer:
    """The control requests to one Varnish process. They fail with `Restarted` once it is gone."""

    def __init__(self, pool: ConnectionPool, options: ConnectionOptions) -> None:
        self.options = options
        self.warnings: dict[str, None] = {}  # an ordered set
        self._pool = pool
        self._boot = _NOTHING

    async def probe(self, key: Key) -> str | None:
        """The stamp of the copy held, once any fetch of it has ended. The origin sees nothing."""
        return await self._request("probe", key, _NOTHING) or None

    async def store(self, key: Key, stamp: str) -> None:
        """Fetch a copy and stamp it. Repeating the call fetches nothing."""
        if await self._request("store", key, stamp) != stamp:
            raise Temporary("another fetch of this object came between")

    async def drop(self, key: Key) -> None:
        await self._request("drop", key, _NOTHING)

    async def _request(self, action: str, key: Key, stamp: str) -> str:
        for _ in range(_WAITS - 1):
            with suppress(TimedOut):
                return await self._request_once(action, key, stamp)
        return await self._request_once(action, key, stamp)

    async def _request_once(self, action: str, key: Key, stamp: str) -> str:
        timeout = self.options.timeout
        if key.scope == "ledger":
            timeout = min(timeout, _LONGEST_PROMPT_ANSWER)
        answer = await self._pool.send(
            "HEAD", key.target, self._headers(action, key, stamp), timeout
        )
        self._check(answer)
        held = answer.headers.get("cacheplan-held", "")
        if held and key.scope != "ledger":
            self.warnings.update(dict.fromkeys(self._why_browsers_miss(key, answer)))
        return held

    def _headers(self, action: str, key: Key, stamp: str) -> dict[str, str]:
        expires = str(int(time.time()) + _SIGNATURE_SECONDS)
        signed = "\0".join((action, key.scope, key.target, stamp, self._boot, expires))
        secret = self.options.secret
        return {
            "Host": self._pool.address.authority,
            **self.options.request_headers(https=key.https),
            "Cacheplan-Action": action,
            "Cacheplan-Scope": key.scope,
            "Cacheplan-Stamp": stamp,
            "Cacheplan-Boot": self._boot,
            "Cacheplan-Expires": expires,
            "Cacheplan-Signature": _hash(secret, signed.encode("ascii"), secret),
        }

    def _check(self, answer: Answer) -> None:
        status, reason = answer.status, answer.phrase
        boot = answer.headers.get("cacheplan-boot", "")
        if not boot.replace(".", "").isdigit():
            raise self._not_ours(status)
        if status == 409:
            raise Restarted("Varnish restarted")
        if status != 200:
            hint = f"; {REDIRECT_HINT}" if re.search(r"answered 30[1278]$", reason) else ""
            raise (Temporary if status >= 500 else ControlError)(reason + hint)
        self._boot = boot

    def _not_ours(self, status: int) -> ControlError:
        answered = f"{self._pool.address.authority} answered '{status}'"
        if status == 504:
            return TimedOut(f"{answered}: a proxy before Varnish gave up waiting for it")
        if status == 502:
            return Temporary(
                f"{answered}: a proxy cannot reach Varnish, or pass a header of 8 kB from it; "
                "for nginx, set proxy_buffer_size 8k"
            )
        return (Temporary if status >= 500 else ControlError)(
            f"{answered}, but not as cacheplan's VCL does; check the url, and load the VCL from "
            "`cacheplan varnish-config`, or give the server the kind http"
        )

    def _why_browsers_miss(self, key: Key, answer: Answer) -> Iterator[str]:
        given = self.options.headers
        if vary := answer.headers.get("cacheplan-vary"):
            yield from vary_warnings(vary, key, given, "varnish")
        found = answer.headers.get("cacheplan-hash")
        if found and not given and found not in _harmless_hashes(key):
            yield (
                "your vcl_hash adds to the key, so only requests with the same values as ours "
                "will hit; give the values with --header, and the site with --host"
            )


def _harmless_hashes(key: Key) -> Iterator[str]:
    """The hashes that split no copy: ours alone, and ours followed by the built-in vcl_hash."""
    scope, target = key.scope.encode(), key.target.encode()
    yield _hash(scope, target)
    yield _hash(scope, target, target, key.host.encode())


def _hash(*parts: bytes) -> str:
    """The hash that Varnish computes, which ends each part with a zero byte."""
    return hashlib.sha256(b"\0".join(parts) + b"\0").hexdigest()


class Ledger:
    """The list of planned copies that a server may hold, kept in that server's own cache.

    Varnish cannot list its objects, and a new plan need not name the old one's contents. A key
    joins the ledger before its fetch and leaves after its drop, so every copy held is always
    listed. Keys never move between pages, so a controller may die between any two writes. A restart
    empties the ledger together with the cache.
    """

    def __init__(self, server: VarnishServer) -> None:
        self._server = server
        self._pages: list[list[Key]] = []

    @property
    def keys(self) -> dict[Key, None]:
        """Every listed key, as an ordered set."""
        return {key: None for page in self._pages for key in page}

    async def read(self) -> None:
        await run_one(self._read_remaining_pages)

    async def _read_remaining_pages(self) -> None:
        while text := await self._server.probe(_page_key(len(self._pages))):
            if not _PAGE.fullmatch(text):
                raise ControlError("the server's list of copies is unreadable; restart Varnish")
            words = text.split(" ")
            self._pages.append(list(map(_key, words[1::2], words[2::2])))

    async def update(self, add: Iterable[Key], remove: Set[Key]) -> dict[Key, ControlError]:
        """Write the pages that change, in order, so that no page ever follows a missing one.

        Returns the keys that could not be listed, and so must not be fetched.
        """
        listed = self.keys
        new = [key for key in add if key not in listed]
        refused: dict[Key, ControlError] = {}
        number = 0
        while new or number < len(self._pages):
            old = self._pages[number] if number < len(self._pages) else []
            page = _filled([key for key in old if key not in remove], new)
            if new and not page:
                refused |= await self._write_long_key(number, new.pop())
            elif page != old:
                await self._write(number, page)
            number += 1
        return refused

    async def _write(self, number: int, page: list[Key]) -> None:
        await run_one(partial(self._server.store, _page_key(number), _text(page)))
        self._pages[number : number + 1] = [page]

    async def _write_long_key(self, number: int, key: Key) -> dict[Key, ControlError]:
        try:
            await self._write(number, [key])
        except ControlError as error:
            # A page that a proxy cannot pass would fail every later run, so it must not stay.
            await self._write(number, [])
            return {key: error}
        return {}


def _page_key(number: int) -> Key:
    return Key("ledger", f"/cacheplan-ledger/{number}")


def _key(scope: str, target: str) -> Key:
    return Key(scope.removesuffix(_HTTPS), target, scope.endswith(_HTTPS))


def _entry(key: Key) -> str:
    return f" {key.scope}{_HTTPS * key.https} {key.target}"


def _text(page: Iterable[Key]) -> str:
    return _HEADING + "".join(map(_entry, page))


def _filled(page: list[Key], new: list[Key]) -> list[Key]:
    """`page`, with as many keys as fit taken off the end of `new`."""
    room = PAGE_LENGTH - len(_text(page))
    while new and (room := room - len(_entry(new[-1]))) >= 0:
        page.append(new.pop())
    return page
