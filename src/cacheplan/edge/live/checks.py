"""Find out whether purges work, by trying them on copies that clients have just been served."""

import math
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

from cacheplan.base import format_duration
from cacheplan.edge.client import cache_status, forbids_caching, varies_on
from cacheplan.edge.connection import Answer, ControlError, Reason
from cacheplan.edge.http_cache import KEY_HINT, LOCATION_HINT, SECONDS_TO_EXPIRE
from cacheplan.edge.keys import Key, unused_url
from cacheplan.edge.servers import Cache

LIFETIME_HINT = (
    "purges then only add fetches; raise the server's lifetime, and note that in nginx a max-age "
    "or Expires outranks proxy_cache_valid, while X-Accel-Expires from the origin outranks both"
)
_MOST_PURGED, _MOST_FETCHED = 50, 5  # in one attempt
_MOST_KINDS_OF_URL = 20
_MOST_ATTEMPTS = 12
_MISSES_TO_FAIL = 3  # One or two copies may just have been evicted.
_EXPLAINS_NO_COPY = ("expired", "stale", "updating", "revalidated", "bypass")


class HeldCopy(NamedTuple):
    """A copy that the log shows a server to hold."""

    key: Key
    lifetime: float  # for how many seconds the policy may count on it


class PurgeCheck:
    """The check of one server. It takes several attempts if the log shows too few copies."""

    def __init__(self, cache: Cache) -> None:
        self.is_over = False
        self._cache = cache
        self._attempts = self._misses = 0
        # Until when a URL may have a copy of our own, which a purge would find to no avail.
        self._own_copies: dict[Key, float] = {}

    async def attempt(self, samples: Sequence[HeldCopy]) -> None:
        """Raise a `ControlError`, with the cause and the remedy, if purges do not work."""
        cache, now = self._cache, time.monotonic()
        samples = [
            sample
            for sample in samples
            if "*" not in sample.key.target and self._own_copies.get(sample.key, 0) <= now
        ]
        if not samples:
            return
        for key in _lookalikes(samples):
            await cache.purge(key)
        if not cache.keeps_stale:
            await cache.client.check_origin(samples[0].key)
        miss, tried = None, 0
        # Some URLs of a log are never cached, so many are tried before the purge is blamed.
        for sample in samples[:_MOST_PURGED]:
            if await cache.purge_and_tell(sample.key):
                miss, tried = await self._fetch_again(sample, found=True) or miss, tried + 1
            if self.is_over or tried == _MOST_FETCHED:
                break
        for sample in () if tried else samples[:_MOST_FETCHED]:
            miss = await self._fetch_again(sample, found=False) or miss
        if self.is_over:
            return
        if miss and self._misses >= _MISSES_TO_FAIL:
            raise miss
        self._attempts += 1
        if self._attempts >= _MOST_ATTEMPTS:
            self.is_over = True
            cache.client.warn("purges could not be checked, as the URLs tried were not cached")

    async def _fetch_again(self, sample: HeldCopy, *, found: bool) -> ControlError | None:
        """Fetch a URL after its purge. Returns the likely cause if the purge missed the copy."""
        cache, key = self._cache, sample.key
        answer = await cache.client.request("GET", key)
        status = cache_status(answer)
        if not found:
            self._own_copies[key] = math.inf
        if answer.status >= 500 and found and not cache.keeps_stale:
            cache.client.lost.add(key)
            await cache.client.check_origin(key)
        if answer.status != 200 or forbids_caching(answer):
            return None
        stated = _stated_lifetime(answer)
        self._warn_of(answer, sample, stated)
        if found and cache.purges_look_like_pages and not status:
            raise ControlError(
                "the server answers 200 to a purge of a URL that does not exist, so purges seem to "
                f"go to the origin; {LOCATION_HINT}. If they do work, have the server send X-Cache",
                Reason.REACHED_ORIGIN,
            )
        # The recipe's purge takes a second, and a client may be quicker to fetch than we are.
        if found and (status != "hit" or cache.keeps_stale or await self._expires_again(key)):
            self.is_over = True
            return None
        if status in _EXPLAINS_NO_COPY or (
            not found and status != "hit" and stated < sample.lifetime
        ):
            return None
        self._misses += 1
        return await self._cause_of_miss(key, answer, found)

    async def _expires_again(self, key: Key) -> bool:
        await self._cache.purge(key)
        return cache_status(await self._cache.client.request("GET", key)) != "hit"

    async def _cause_of_miss(self, key: Key, answer: Answer, found: bool) -> ControlError:
        if found:
            return ControlError(
                f"the server accepts purges, yet goes on serving the copy; {KEY_HINT}",
                Reason.NO_EFFECT,
            )
        finds_own_copy = await self._cache.purge_and_tell(key)
        self._own_copies[key] = time.monotonic() + SECONDS_TO_EXPIRE
        if not finds_own_copy:
            return ControlError(
                f"purges find no copy, even of a URL just fetched; {LOCATION_HINT}. "
                f"Also {KEY_HINT}",
                Reason.NO_LOCATION,
            )
        if not key.host:
            hint = "the log names no host, so give the site's with --host"
        elif names := varies_on(answer.headers.get("vary", "")):
            hint = f"answers vary on {', '.join(names)}, so use the nginx recipe in docs/nginx.md"
        else:
            hint = f"is {key.host} the right --host, and does the key hold a scheme or a cookie?"
        return ControlError(
            f"purges find a copy that we fetch, but none that clients were served; {hint}",
            Reason.NO_COPY,
        )

    def _warn_of(self, answer: Answer, sample: HeldCopy, stated: float) -> None:
        cache, url = self._cache, sample.key.url
        if stated < sample.lifetime:
            cache.client.warn(
                f"the origin gives {url} a lifetime of {format_duration(stated)}, and the policy "
                f"counts on {format_duration(sample.lifetime)}. If the server obeys that, "
                + LIFETIME_HINT
            )
        names = set(varies_on(answer.headers.get("vary", "")))
        if cache.client.edge.kind == "http" and (names := names - {"Accept-Encoding"}):
            cache.client.warn(
                f"{url} varies on {', '.join(sorted(names))}. A purge reaches one variant at most, "
                "and a server that ignores Vary must not cache it"
            )


def _lookalikes(samples: Sequence[HeldCopy]) -> list[Key]:
    """URLs without a copy, in the samples' folders and with their extensions.

    A server may route each such kind of URL by a rule of its own, which takes its purges too.
    """
    kinds = {}
    for key, _ in samples:
        folder, _, name = key.target.partition("?")[0].rpartition("/")
        extension = name[name.rfind(".") :] if "." in name else ""
        top = folder[1:].partition("/")[0]
        kinds[key.host, top, extension] = key, f"{folder}/", extension
    return [unused_url(*kind) for kind in list(kinds.values())[:_MOST_KINDS_OF_URL]]


def _stated_lifetime(answer: Answer) -> float:
    """The seconds that Cache-Control allows a shared cache, or infinity if it does not say."""
    directives = answer.headers.get("cache-control", "").lower()
    for name in ("s-maxage", "max-age"):
        if stated := re.search(rf"\b{name}=(\d+)", directives):
            return float(stated[1])
    return math.inf
