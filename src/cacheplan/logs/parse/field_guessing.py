"""Name the fields of lines near the combined format, from what many such lines hold in each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from http import HTTPStatus
from statistics import median

from cacheplan.logs.cache_status import CacheStatus, status_of
from cacheplan.logs.parse.shapes import ADDRESSES, DOMAIN

_STATUSES = {str(status.value) for status in HTTPStatus} | {"000", "444", "499"}
_STATUSES |= {str(status) for status in range(520, 531)}
_NUMBER = "[0-9]+"
# A user's name may have a dot too.
_SURE_DOMAIN = r"(?i).*\.(com|org|net|edu|gov|info|dev|app|local|internal|test|example|[a-z]{2})"
_KEY = r"[A-Za-z_][\w-]*"
# What stands around a value. The `max-age=` that starts a bare Cache-Control is a part of it.
DECORATION = rf'^(?:((?i:max-age|s-maxage)=.*)|(?:{_KEY}=)?(?:"(.*)"|\[(.*)\]|\((.*)\)|(.*)))$'
_DECORATED = re.compile(DECORATION)


class Field:
    """One position in the sampled lines."""

    def __init__(self, written: Sequence[str]) -> None:
        self.written = written

    @cached_property
    def values(self) -> list[str]:
        found = (_DECORATED.match(text[:200]) for text in self.written)
        return [match[match.lastindex or 0] if match else "" for match in found]

    @cached_property
    def filled(self) -> list[str]:
        return [value for value in self.values if value not in ("", "-")]

    @cached_property
    def key(self) -> str | None:
        """The name of a field that is written as `name=value`."""
        found = re.match(f"({_KEY})=", next(filter(None, self.written), ""))
        return found[1] if found else None

    @cached_property
    def is_of_a_cache(self) -> bool:
        """Whether it mostly holds a cache status or a Cache-Control header."""
        words = sum(status_of(value) != CacheStatus.UNKNOWN for value in self.filled)
        return words * 2 > len(self.filled) or self.share(r"[\w, =-]*(max-age|s-maxage)=.*") > 0.1

    def share(self, pattern: str) -> float:
        """The share of the values, empty ones aside, that match a pattern."""
        fitting = set(filter(re.compile(pattern).fullmatch, set(self.filled)))
        return sum(value in fitting for value in self.filled) / max(1, len(self.filled))

    def starts(self, mark: str) -> bool:
        return sum(text.startswith(mark) for text in self.written) * 2 > sum(
            map(bool, self.written)
        )


@dataclass
class Guess:
    """A name for each field; those that nothing tells are named by their numbers."""

    fields: Sequence[Field]
    time: int
    request: int
    named: dict[str, int] = field(default_factory=dict)
    client: int | None = None
    guessed: list[str] = field(default_factory=list)  # the roles found outside their usual place
    doubtful_sizes: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.named |= {"time_local": self.time, "request": self.request}
        self._find_status_and_size()
        self._find_client()
        self._find_headers()
        self._find_host()

    @property
    def names(self) -> list[str]:
        names = {at: name for name, at in self.named.items()}
        return [names.get(at, str(at + 1)) for at in range(len(self.fields))]

    @property
    def sample(self) -> list[list[str]]:
        return [field.values for field in self.fields]

    def _free(self, positions: Iterable[int]) -> list[int]:
        return [at for at in positions if at not in self.named.values()]

    def _before(self) -> list[int]:
        return self._free(range(self.request))

    def _after(self) -> list[int]:
        return self._free(range(self.request + 1, len(self.fields)))

    def _find_status_and_size(self) -> None:
        def is_status(at: int) -> bool:
            values = self.fields[at].values
            return sum(value in _STATUSES for value in values) * 2 > len(values)

        status = next(filter(is_status, [*self._after()[:3], *self._before()]), None)
        if status is None:
            return
        self.named["status"] = status
        later = self._free(range(status + 1, len(self.fields)))
        run = later[: next((n for n, at in enumerate(later) if self._is_text(at)), None)]
        numbers = [at for at in run if self._sizes(at, "20")]
        size = later[0] if later and self._may_be_size(later[0]) else None
        # A few empty answers do not show that the usual field is something else.
        if size not in numbers and any(len(self._sizes(at, "20")) > 2 for at in numbers):
            size = None
        if size is not None:
            size = next((at for at in numbers if self._fits_better(at, size)), size)
        elif len(numbers := numbers or [at for at in later if self._sizes(at, "20")]) == 1:
            size = numbers[0]
        else:
            self.doubtful_sizes = numbers
        if size is not None:
            self.named["body_bytes_sent"] = size
            self.guessed += ["size"] if (status, size) != (self.request + 1, status + 1) else []

    def _is_text(self, at: int) -> bool:
        return self.fields[at].starts('"') and self.fields[at].share("[0-9.]+") < 0.5

    def _may_be_size(self, at: int) -> bool:
        field = self.fields[at]
        return field.share(_NUMBER) > 0.5 or not (field.filled or field.starts('"'))

    def _sizes(self, at: int, status: str) -> list[int]:
        """The whole numbers above 0 in a field, for the statuses that start so."""
        if self.fields[at].share(_NUMBER) <= 0.5:
            return []
        pairs = zip(self.fields[self.named["status"]].values, self.fields[at].values, strict=True)
        numbers = (int(n) for code, n in pairs if code.startswith(status) and n.isdecimal())
        return list(filter(None, numbers))

    def _fits_better(self, other: int, size: int) -> bool:
        """Whether `other` is likelier than `size` to be the answer's size, which is 0 for a 304."""
        return (
            bool(self._sizes(size, "304"))
            and not self._sizes(other, "304")
            and median(self._sizes(other, "20")) > median(self._sizes(size, "20"))
        )

    def _find_client(self) -> None:
        def likelihood(at: int) -> tuple[bool, int]:
            field = self.fields[at]
            return field.share(".*:(80|443)") < 0.5, len(set(field.filled))

        before = self._before()
        addresses = [at for at in before if self.fields[at].share(ADDRESSES) > 0.5]
        empty = next((at for at in before[1:] if not self.fields[at].filled), None)
        if addresses:
            client = max(addresses, key=likelihood)
            self.guessed += ["client"] if len(addresses) > 1 else []
        elif before and before[0] < self.time:
            client = before[0] if empty is None else before[before.index(empty) - 1]
        elif later := [at for at in self._after() if self.fields[at].share(ADDRESSES) > 0.5]:
            client = later[0]
            self.guessed.append("client")
        else:
            return
        self.client = client
        if addresses and client > addresses[0] and likelihood(addresses[0])[0]:
            self.named |= {"peer_addr": addresses[0], "x_forwarded_for": client}
        else:
            self.named["remote_addr"] = client

    def _find_headers(self) -> None:
        quoted = [at for at in self._after() if self.fields[at].starts('"')]
        quoted = [at for at in quoted if not self.fields[at].is_of_a_cache]
        if len(quoted) > 1 and self.fields[quoted[0]].share(DOMAIN) < 0.5:
            self.named |= {"http_referer": quoted[0], "http_user_agent": quoted[1]}
        for at in [*self._after(), *self._before()]:
            field = self.fields[at]
            # An address with a port is the server's, or its upstream's.
            if field.share(ADDRESSES) > 0.5 and field.share(r".*[.\]][0-9]*:[0-9]+") < 0.5:
                if field.starts('"') or at < self.request or len(set(field.filled)) > 1:
                    self.named.setdefault("x_forwarded_for", at)
            elif field.share("bytes [0-9]+-[0-9]+/[0-9]+") > 0.5:
                self.named.setdefault("content_range", at)
            elif at > self.request and field.starts("[") and field.share(r"[\w.]+-.+") > 0.5:
                self.named.setdefault("proxy_upstream_name", at)
        for at in self._after():
            if key := self.fields[at].key:
                self.named.setdefault("http_host" if key == "host" else key, at)
        if empty := [at for at in self._free(quoted[2:3]) if not self.fields[at].filled]:
            self.named.setdefault("x_forwarded_for", empty[0])  # where nginx's default has it

    def _find_host(self) -> None:
        first = self.fields[0]
        if "http_host" in self.named:
            return
        if self.client == 1 and 0 in self._before():
            named = first.share(r".*[A-Za-z_].*|.*:(80|443)") and not first.is_of_a_cache
            if named and not first.starts("["):
                self.named["http_host"] = 0
                self.guessed += ["host"] if first.share(DOMAIN) < 0.5 else []
                return
        if (host := next(filter(self._is_host, self._before() + self._after()), None)) is not None:
            self.named["http_host"] = host
            self.guessed.append("host")

    def _is_host(self, at: int) -> bool:
        field = self.fields[at]
        if field.share(DOMAIN) * len(field.filled) * 2 <= len(field.values):
            return False
        if at == self.time - 1 and at > 1 and field.share(_SURE_DOMAIN) < 0.9:
            return False
        if self.client is None:
            return True
        # One name for each address is the client's own.
        clients = self.fields[self.client].values
        pairs = len(set(zip(clients, field.values, strict=True)))
        return not (pairs > 4 and pairs == len(set(clients)) == len(set(field.values)))
