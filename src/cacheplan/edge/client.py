"""Ordinary requests to a cache of any kind, and what their answers say of it and of its origin."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping

from cacheplan.edge.connection import Answer, ConnectionPool, ControlError, Reason, Temporary
from cacheplan.edge.edges import Edge
from cacheplan.edge.keys import Key
from cacheplan.edge.options import ConnectionOptions

REDIRECT_HINT = "if it wants https, give --header 'X-Forwarded-Proto: https'"
COST_OF_PURGING = (
    "A purge on this server deletes the copy. Until the URL is fetched again, there is no stale "
    "copy to serve if the origin is slow or fails, and that fetch cannot be conditional. The nginx "
    "recipe in docs/nginx.md keeps both."
)
_STATUS_HEADERS = ("x-cache", "x-cache-status", "cf-cache-status")
_STATUS_WORD = re.compile("hit|miss|expired|stale|updating|revalidated|bypass")
_HEALTH_CHECK_SECONDS = 5.0
_MOST_LOST = 3  # copies, before refreshes stop deleting others


class Client:
    """Speaks to one cache. `note` gets what the operator must know before an action is taken."""

    def __init__(self, edge: Edge, options: ConnectionOptions, note: Callable[[str], None]) -> None:
        self.edge, self.options, self.note = edge, options, note
        self.pool = ConnectionPool(edge.address, options.rate)
        self.lost: set[Key] = set()  # copies that we deleted, and that the origin then failed
        self._warnings: dict[str, None] = {}  # an ordered set

    def warn(self, warning: str) -> None:
        self._warnings[warning] = None

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, {}
        return list(warnings)

    async def request(
        self,
        method: str,
        key: Key,
        headers: Mapping[str, str] = {},
        timeout: float | None = None,
    ) -> Answer:
        fields = {"Host": key.host or self.edge.address.authority}
        fields |= self.options.request_headers(https=key.https) | dict(headers)
        if method in ("POST", "PUT"):
            fields["Content-Length"] = "0"
        return await self.pool.send(method, key.target, fields, timeout or self.options.timeout)

    async def fetch(
        self,
        method: str,
        key: Key,
        headers: Mapping[str, str] = {},
        *,
        normalises_encoding: bool = False,
    ) -> str:
        """Ask for a content as a client would, and return the `cache_status` of the answer."""
        answer = await self.request(method, key, headers)
        if answer.status != 200:
            hint = f"; {REDIRECT_HINT}" if answer.status // 100 == 3 else ""
            raise failure(answer, f"the server answered {answer.status}{hint}")
        if forbids_caching(answer):
            self.warn(
                "some answers set a cookie or forbid caching, so the server may not keep them"
            )
        given = [*self.options.headers, *["Accept-Encoding"] * normalises_encoding]
        for warning in vary_warnings(answer.headers.get("vary", ""), key, given, self.edge.kind):
            self.warn(warning)
        return cache_status(answer)

    def refuse_to_lose_more(self, key: Key) -> None:
        """Raise before a refresh deletes a copy, if the last few could not be replaced."""
        if len(self.lost) >= _MOST_LOST and key not in self.lost:
            raise _origin_failing("it could not replace the last copies that were purged")

    async def fetch_purged(self, key: Key) -> str:
        """Fetch a content whose copy was just deleted, and keep count of those that are lost."""
        try:
            status = await self.fetch("GET", key)
        except Temporary:
            self.lost.add(key)
            raise
        self.lost.clear()
        return status

    async def check_origin(self, key: Key) -> None:
        """Raise if the origin is failing, so that no copy is deleted that it could not replace.

        No cache answers OPTIONS by itself, and the origin need send no body for it.
        """
        method, key = ("HEAD", min(self.lost, key=str)) if self.lost else ("OPTIONS", key)
        timeout = min(self.options.timeout, _HEALTH_CHECK_SECONDS)
        answer = await self.request(method, key, timeout=timeout)
        if _is_server_error(answer):
            raise _origin_failing(f"{method} was answered {answer.status}")
        self.lost.clear()


def cache_status(answer: Answer) -> str:
    """The cache's word for how it served a request, such as `hit`. Empty if it gives none."""
    statuses = " ".join(answer.headers.get(name, "") for name in _STATUS_HEADERS).lower()
    words: list[str] = _STATUS_WORD.findall(statuses)
    return words[-1] if words else ""  # Caches further up have their say first.


def forbids_caching(answer: Answer) -> bool:
    directives = answer.headers.get("cache-control", "").lower()
    return "set-cookie" in answer.headers or bool(
        re.search("private|no-store|no-cache", directives)
    )


def varies_on(vary: str) -> list[str]:
    """The names in a Vary header."""
    return [name.strip().title() for name in vary.split(",") if name.strip()]


def failure(answer: Answer, message: str) -> ControlError:
    """The error for an unwanted status, which is `Temporary` if another try may do better."""
    is_passing = answer.status in (408, 429) or _is_server_error(answer)
    return (Temporary if is_passing else ControlError)(message)


def vary_warnings(vary: str, key: Key, given: Collection[str], kind: str) -> Iterator[str]:
    """A warning for each header of a Vary on which browsers' requests will differ from ours.

    The user has chosen the values of the `given` headers, and knows whom they suit.
    """
    matched = {"X-Forwarded-Proto", *given, "Host" * bool(key.host)}
    if kind == "varnish":
        matched.add("Accept-Encoding")  # It unzips for those who need that.
    for name in varies_on(vary):
        if name in matched:
            continue
        ignore = "have the origin leave it out of Vary"
        if kind == "varnish":
            ignore = f"give varnish-config --ignore-vary {name}"
        hint = (
            f"if the answer is the same for all, {ignore}, or else choose whom they serve with "
            f"--header '{name}: VALUE'"
        )
        hint = "give --host" if name == "Host" else hint
        yield f"copies vary on {name}, so browsers will miss them; {hint}"


def _is_server_error(answer: Answer) -> bool:
    return answer.status >= 500 and answer.status != 501  # which only refuses the method


def _origin_failing(evidence: str) -> Temporary:
    return Temporary(
        f"the origin is failing ({evidence}), so copies are kept until it recovers",
        Reason.ORIGIN_FAILING,
    )
