"""Any HTTP cache that can purge. It cannot say what it holds, so we go by what we did."""

import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from cacheplan.edge.batch import run_batch, run_one
from cacheplan.edge.client import COST_OF_PURGING, Client, cache_status, failure
from cacheplan.edge.connection import Answer, ControlError, Reason
from cacheplan.edge.edges import Edge
from cacheplan.edge.keys import Key, unused_url
from cacheplan.edge.options import ConnectionOptions
from cacheplan.edge.target import Outcome, Target

KEY_HINT = "check --host, and that the purge uses the same key as the cache"
LOCATION_HINT = (
    "check purge in the edges table; in nginx, write `location ^~` for the purge, so that it "
    "outranks regular expressions"
)
SECONDS_TO_EXPIRE = 2.5  # at most, after a purge by the nginx recipe
_NOTHING_HELD = (404, 412)  # nginx's purge module, before and from its version 2.4
# The nginx recipe of docs/nginx.md marks its answers to purges, and obeys this request header.
_SOFT_PURGE, _REFRESH = "cacheplan-purge", {"Cacheplan-Refresh": "yes"}


class HttpCache:
    """A server of the kind `http`. See `servers.Cache`."""

    def __init__(self, edge: Edge, options: ConnectionOptions, note: Callable[[str], None]) -> None:
        self.client = Client(edge, options, note)
        self.keeps_stale = False
        self.purges_look_like_pages = False
        self._is_prepared = False
        self._expiring: OrderedDict[Key, float] = OrderedDict()  # by when, earliest first
        self._no_copy_page: tuple[object, ...] | None = None  # if it is always the same
        self._held: dict[Key, int] | None = None  # the slot in which each copy was fetched

    async def prepare(self, site: Key) -> None:
        """Learn how the server answers a purge, from two URLs that do not exist."""
        if self._is_prepared:
            return
        # Their lengths differ, which shows whether the page for "no such copy" quotes the URL.
        answers = [await self._send_purge(unused_url(site, "/", end)) for end in ("", "-again")]
        found = [self._found_copy(answer) for answer in answers]
        self.keeps_stale = _SOFT_PURGE in answers[0].headers
        if self._purges_by_get and not self.keeps_stale:
            self.purges_look_like_pages = any(found)
            if not any(found) and _page(answers[0]) == _page(answers[1]):
                self._no_copy_page = _page(answers[0])
        if not self.keeps_stale:
            self.client.note(COST_OF_PURGING)
        self._is_prepared = True

    async def purge(self, key: Key) -> bool:
        while self._expiring and next(iter(self._expiring.values())) <= time.monotonic():
            self._expiring.popitem(last=False)
        # Each purge by the recipe gives the copy another second, so frequent ones would keep it.
        if key in self._expiring:
            return True
        found = await self.purge_and_tell(key)
        if found and self.keeps_stale:
            self._expiring[key] = time.monotonic() + SECONDS_TO_EXPIRE
        return found

    async def purge_and_tell(self, key: Key) -> bool:
        """The check fetches the URL next, so this purge must not stand in for a later one."""
        if "*" in key.target and not self.keeps_stale:
            raise ControlError(
                "a URL with a * is never purged, since the server may take it for a wildcard",
                Reason.WILDCARD,
            )
        return self._found_copy(await self._send_purge(key))

    async def refresh(self, key: Key) -> None:
        client = self.client
        if self.keeps_stale:
            self._expiring.pop(key, None)
            if await client.fetch("GET", key, _REFRESH, normalises_encoding=True) == "hit":
                raise ControlError(
                    "the server answered a refresh from its cache; give proxy_cache_bypass the "
                    "$is_refresh of the recipe",
                    Reason.NO_EFFECT,
                )
            return
        client.refuse_to_lose_more(key)
        found = await self.purge(key)
        # After a purge that found the copy, a hit is a copy that some client has just fetched.
        if await client.fetch_purged(key) == "hit" and not found:
            raise ControlError(
                f"a purge found nothing, yet the copy was there; {LOCATION_HINT}, and {KEY_HINT}",
                Reason.NO_EFFECT,
            )

    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        if self._held is None:
            self._held = {key: copy.fetch_slot for key, copy in target.before().items()}
        held, copies = self._held, target.copies
        drops = [key for key in held if key not in copies]
        fetches = [key for key in copies if key not in held or held[key] < copies[key].fetch_slot]
        replaced = held.keys() & fetches
        errors: dict[Key, ControlError] = {}
        if not dry_run:
            kept = [key for key in copies if key in held and key not in replaced]
            with closing(self.client.pool):
                errors = await self._drop_and_fetch(drops, fetches, held, target.slot)
                missing, more_errors = await self._fetch_missing(kept)
            fetches, errors = fetches + missing, errors | more_errors
        outcome = Outcome(target.cell, target.slot, target.backhaul_capacity)
        outcome.record(target, drops, fetches, replaced, errors)
        outcome.backhaul = sum((copies[key].size for key in fetches if key not in errors), 0.0)
        outcome.warnings = self.client.take_warnings()
        return outcome

    async def _drop_and_fetch(
        self, drops: list[Key], fetches: list[Key], held: dict[Key, int], slot: int
    ) -> dict[Key, ControlError]:
        if not (keys := drops + fetches):
            return {}

        async def check() -> None:
            await self.prepare(keys[0])
            if not self.keeps_stale:
                await self.client.check_origin(keys[0])

        async def drop(key: Key) -> None:
            await self.purge(key)
            del held[key]

        async def fetch(key: Key) -> None:
            if "*" in key.target and key not in held:  # It needs no purge, and may not get one.
                await self.client.fetch("GET", key, normalises_encoding=self.keeps_stale)
            else:
                await self.refresh(key)
            held[key] = slot

        try:
            await run_one(check)
        except ControlError as error:
            return dict.fromkeys(keys, error)
        connections = self.client.options.connections
        errors = await run_batch(drops, drop, connections)
        return errors | await run_batch(fetches, fetch, connections)

    async def _fetch_missing(self, kept: list[Key]) -> tuple[list[Key], dict[Key, ControlError]]:
        """Have the cache fetch the copies that it has lost. Returns those, and any errors."""
        missing = set()

        async def touch(key: Key) -> None:
            # Without a purge, we have not learnt whether the server keeps one encoding for all.
            is_one_copy = self.keeps_stale or not self._is_prepared
            status = await self.client.fetch("HEAD", key, normalises_encoding=is_one_copy)
            if status in ("miss", "expired"):
                missing.add(key)

        errors = await run_batch(kept, touch, self.client.options.connections)
        return [key for key in kept if key in missing or key in errors], errors

    @property
    def _purges_by_get(self) -> bool:
        """Such a purge is served like any page, unless a location of the server takes it."""
        return self.client.edge.purge.method in ("GET", "HEAD")

    async def _send_purge(self, key: Key) -> Answer:
        method, prefix, suffix = self.client.edge.purge
        if self.keeps_stale and method == "GET":
            method = "HEAD"  # The recipe would send the whole copy.
        return await self.client.request(method, replace(key, target=prefix + key.target + suffix))

    def _found_copy(self, answer: Answer) -> bool:
        """Whether a purge found a copy. Raises if the answer is not the server's own to a purge."""
        status, headers = answer.status, answer.headers
        is_soft = _SOFT_PURGE in headers
        if self._purges_by_get and not is_soft:
            if cache_status(answer) or (
                status == 200 and headers.keys() & {"etag", "last-modified"}
            ):
                raise ControlError(
                    f"a purge went to the origin, which answered {status}; {LOCATION_HINT}",
                    Reason.REACHED_ORIGIN,
                )
            is_other_page = status in _NOTHING_HELD and self._no_copy_page not in (
                None,
                _page(answer),
            )
            if self.keeps_stale or is_other_page:
                raise ControlError(
                    f"a purge was answered {status} by some other location; {LOCATION_HINT}",
                    Reason.NO_LOCATION,
                )
        # The recipe passes on a cached redirect or error as it is, and does not expire it.
        if status in _NOTHING_HELD or (is_soft and (status // 100 == 3 or status == 410)):
            return False
        if status // 100 != 2:
            hint = (
                "check purge in the edges table, that the server allows this machine, and any key "
                "that --header must give"
            )
            raise failure(answer, f"the purge was answered {status}; {hint}")
        return True


def _page(answer: Answer) -> tuple[object, ...]:
    """What tells one error page from another."""
    return answer.status, answer.headers.get("content-type"), answer.headers.get("content-length")
