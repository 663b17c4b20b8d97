"""Which column of a table, key of a record or field of a line plays which role."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cacheplan.base import InputError, did_you_mean
from cacheplan.logs.parse.cache_roles import CACHE_ROLES, VARIANTS, Sample, add_cache_roles
from cacheplan.logs.parse.heading_units import key_before_remark
from cacheplan.logs.parse.usual_names import (
    FORWARDED,
    PATHS,
    URLS,
    USUAL,
    USUAL_NAMES,
    VAGUE_IDS,
    bare_key,
)
from cacheplan.tables import column_key

ROLES = (*USUAL_NAMES, *CACHE_ROLES, "subrequest")  # that --column can fill
SIZES = ("size", "object_size", "length")

_MOST_NAMES_SHOWN = 40
_NOT_OF_THE_ANSWER = "cache|upstream|origin|target|backend|ssl|tls|waf|auth|text|refer"
# A column that is named like this, and is the only one, fills a role that no usual name does.
_TELLING = {"status": "status(code)?$", "method": "method$"}
_LIKE_A_URL, _LIKE_A_SIZE = "ur[il]$|path$", "byte|size|written|octets"
_OF_THE_REQUEST = "request|req|received|header|bytesin$|^csbytes|keysize"


@dataclass
class Columns:
    """Finds the roles in one log, and remembers what the user should be told about them."""

    chosen: Mapping[str, str]
    path: str
    with_lifetimes: bool = True
    names: Sequence[str] = ()
    found: dict[str, str] = field(default_factory=dict)  # the log's name for each role
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def roles(self, names: Sequence[str], sample: Sample | None = None) -> dict[str, int]:
        """The position of each role. One that is missing or in doubt is an error.

        The `sample` of each column's values tells which hold a cache status and lifetimes.
        """
        roles = find_roles(names, self.chosen)
        self.names, self.found = names, {role: names[at] for role, at in roles.items()}
        for role, name in self.chosen.items():
            if role not in roles and name:
                raise InputError(
                    f"{self.path}: no column {name!r}{did_you_mean(name, names)} among "
                    f"{self._listed()}; correct {column_flag(role, name)}"
                )
        for role in ("time", "content"):
            if role not in roles:
                raise self.unknown(role)
        keys = [column_key(name) for name in names]
        for role, at in roles.items():
            if role in ROLES and role not in self.chosen and keys.count(keys[at]) > 1:
                raise InputError(
                    f"{self.path}: two columns are called {names[at]!r}; rename one, or choose "
                    f"by number with --column {role}={at + 1}"
                )
        self._refuse_doubts(roles, keys)
        self._keep_clients_out()
        if sample is not None:
            add_cache_roles(roles, names, sample, self.chosen, self.with_lifetimes)
            self.found = {VARIANTS.get(role, role): names[at] for role, at in roles.items()}
        for role in CACHE_ROLES[1:]:
            if self.chosen.get(role) and "cache_status" not in self.found:
                self.warnings.append(
                    f"{column_flag(role, self.chosen[role])} is not used, since the log has no "
                    "cache status; name that with --column cache_status=NAME"
                )
        return roles

    def unknown(self, role: str) -> InputError:
        none = "" if role in ("time", "content") else f", or say --column {role}= if it has none"
        return InputError(
            f"{self.path}: no column is known as the {role} among {self._listed()}; "
            f"name it with --column {role}=NAME{none}"
        )

    def spare(self) -> list[str]:
        return [name for name in self.names if name not in self.found.values()]

    def forwarded(self) -> str | None:
        """A column with the client behind a proxy, if it is not already the client."""
        others = (name for name in self.names if name != self.found.get("client"))
        return next((name for name in others if _keys([name], "")[0] in FORWARDED), None)

    def _listed(self) -> str:
        return ", ".join(name[:40] for name in self.names[:_MOST_NAMES_SHOWN])

    def _refuse_doubts(self, roles: Mapping[str, int], keys: list[str]) -> None:
        vague = "content" not in self.chosen and keys[roles["content"]] in VAGUE_IDS
        if vague and (urls := _named_like(_LIKE_A_URL, keys, roles)):
            raise InputError(
                f"{self.path}: either of two columns may be the content; say which with "
                f"{column_flag('content', self.names[urls[0]])} or "
                f"{column_flag('content', self.found['content'])}"
            )
        sizes = _named_like(_LIKE_A_SIZE, keys, roles)
        if not any(role in roles or role in self.chosen for role in SIZES) and any(
            not re.search(_OF_THE_REQUEST, keys[at]) for at in sizes
        ):
            raise self.unknown("size")

    def _keep_clients_out(self) -> None:
        named = {"client": self.chosen["client"]} if self.chosen.get("client") else {}
        client = find_roles(self.names, named).get("client", -1)
        for role in ("cell", "content", "query"):
            name = self.chosen.get(role, "")
            if column_key(name) != "host" and _position(name, self.names) == client:
                raise InputError(
                    f"{self.path}: {name!r} names the clients, which are never written to a "
                    "problem; map them to cells with --coverage"
                )


def column_flag(role: str, name: str) -> str:
    """The `--column` option for a role, quoted for a shell."""
    return f"--column {shlex.quote(f'{role}={name}')}"


def known_names(chosen: Mapping[str, str]) -> list[str]:
    usual = [name for names in USUAL_NAMES.values() for name in names.split()]
    return [*usual, *(name for name in chosen.values() if name and not name.isdecimal())]


def is_header(names: Sequence[str], chosen: Mapping[str, str]) -> bool:
    return {"time", "content"} <= find_roles(names, chosen).keys()


def find_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, int]:
    """The position of each role that `names` has, and of each column that helps one.

    Collectors put a server's record under a key of their own, such as `properties`.
    """
    parents = dict.fromkeys(name.rpartition(".")[0] for name in names)
    ways = ["", *(f"{p}." for p in parents if p and not re.search(f"req|{_NOT_OF_THE_ANSWER}", p))]
    plain, *nested = (_roles(names, _keys(names, parent), chosen) for parent in ways[:50])
    # One stray `path` or `id` under some key does not make it the record.
    return max([plain, *(roles for roles in nested if len(roles) > len(plain) + 1)], key=len)


def _keys(names: Sequence[str], parent: str) -> list[str]:
    return [bare_key(name.removeprefix(parent)) for name in names]


def _roles(names: Sequence[str], keys: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    positions = {role: _position(name, names) for role, name in chosen.items()}
    found = {role: at for role, at in positions.items() if at is not None}
    place = {key: at for at, key in reversed(list(enumerate(keys)))}

    def first_free(usual: Sequence[str]) -> int | None:
        present = (place[key] for key in usual if key in place)
        return next((at for at in present if at not in found.values()), None)

    decided = {*chosen, *((*SIZES, "content_range", "header_size") if "size" in chosen else ())}
    for role, usual in USUAL.items():
        if role not in decided and (at := first_free(usual)) is not None:
            found[role] = at
    for role in (role for role in USUAL_NAMES if role not in decided and role not in found):
        # Only where no heading is a usual name as it stands: `time (s)` may well be a duration.
        plain = [key_before_remark(name, role, USUAL[role]) for name in names]
        places = (plain.index(key) for key in USUAL[role] if key in plain)
        if (at := next((at for at in places if at not in found.values()), None)) is not None:
            found[role] = at
    content = keys[found["content"]] if "content" in found else ""
    for role, pattern in _TELLING.items():
        like = _named_like(pattern, keys, found)
        if content in URLS and role not in (*found, *chosen) and len(like) == 1:
            found[role] = like[0]
    # A forwarded address is missing where no proxy was in between.
    forwarded = "client" in found and keys[found["client"]] in FORWARDED
    if forwarded and (at := first_free(USUAL["client"])) is not None:
        found["peer"] = at
    if "request" in found and content in PATHS and "content" not in chosen:
        found["target"] = found["request"]
    if "host" in found and "host" not in chosen and keys[found["host"]] == "host":
        # A plain `host` is the client in Apache's terms, and the site in nginx's.
        role = "likely_host" if "client" in found or "client" in chosen else "vague_host"
        found[role] = found.pop("host")
        if role == "vague_host":
            found["client"] = found[role]
    if "content" in found and any(key.startswith(("xedge", "bucketowner")) for key in keys):
        found["encoded_again"] = found["content"]  # by CloudFront and S3
    if {"downstreamstatus", "requestcount"} <= place.keys() and "count" not in chosen:
        found.pop("count", None)  # Traefik numbers its requests
    if "method" in chosen and "target" not in found:
        found.pop("request", None)
    return found


def _named_like(pattern: str, keys: Sequence[str], taken: Mapping[str, int]) -> list[int]:
    return [
        at
        for at, key in enumerate(keys)
        if re.search(pattern, key)
        and not re.search(_NOT_OF_THE_ANSWER, key)
        and at not in taken.values()
    ]


def _position(name: str, names: Sequence[str]) -> int | None:
    """The position of a column that is given by its name, or by its number from 1."""
    if not name:
        return None
    if name in names:
        return names.index(name)
    key, keys = column_key(name.removeprefix("$")), [column_key(other) for other in names]
    if key in keys:
        return keys.index(key)
    if name.isdecimal():
        return int(name) - 1 if 1 <= int(name) <= len(names) else None
    # Each server has its own prefix for a request's headers.
    header = re.compile(r"^(http|request(headers)?|cs)")
    wanted = header.sub("", key).replace("xff", "xforwardedfor")
    return next((at for at, other in enumerate(keys) if header.sub("", other) == wanted), None)
