"""Find the fields that tell what a cache did, by their names and by a sample of their values."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from cacheplan.logs.cache_status import FALSE, FETCHES, TRUE, CacheStatus, status_of
from cacheplan.logs.parse.heading_units import key_before_remark
from cacheplan.logs.parse.usual_names import bare_key, keys_of

Sample = Sequence[Sequence[str]]  # the values of each column, in the same rows

CACHE_ROLES = ("cache_status", "age", "cache_control", "ttl")
# Roles that stand in for one of the above, where its values are read in another way.
VARIANTS = {
    "cloudflare_status": "cache_status",
    "cache_hit": "cache_status",
    "remaining_ttl": "ttl",
}

_CLOUDFLARE = "CacheCacheStatus cf_cache_status"
# Best first. The status may also be in any other column, if its values show that.
_NAMES = {
    "cache_status": f"""upstream_cache_status {_CLOUDFLARE} x-edge-result-type
        x-edge-response-result-type Varnish:handling fastly_info.state crc cache_status""",
    "cache_hit": "cache_hit is_cache_hit is_hit hit from_cache",
    "age": "age obj.age obj.entered cache_age age_seconds",
    "cache_control": "cache_control",
    "ttl": "ttl beresp.ttl maxAgeSec cache_ttl edge_ttl ttl_seconds obj.ttl remaining_ttl ttl_left",
    "cdn_control": "surrogate_control cdn_cache_control",
    "earlier_status": "x-edge-response-result-type",
    "result_detail": "x-edge-detailed-result-type statusDetails",
    "origin_status": "OriginResponseStatus upstream_status sssc",
    "tiered": "CacheTieredFill",
    "location": """x-edge-location edge_location EdgeColoCode EdgeColoID server.datacenter pop
        fastly_server""",
}
# These add only to a status that is a flag.
_FLAG_HELPERS = {
    "cacheable": "cacheable is_cacheable",
    "cache_lookup": "cacheLookup",
    "validated": "cacheValidatedWithOriginServer",
}
_SUBREQUEST_NAMES = {
    "subrequest": "WorkerSubrequest isMidgress",
    "from_client": "is_edge fastly_is_edge isReceivedFromClient",
    "request_source": "ClientRequestSource",
    "parent_request": "ParentRayID fastly.ff.visits_this_service fastly_ff http_fastly_ff",
    "varnish_side": "Varnish:side",
}
_KEYS = {role: keys_of(text) for role, text in (_NAMES | _FLAG_HELPERS | _SUBREQUEST_NAMES).items()}
_AKAMAI = set(keys_of("reqTimeSec reqPath reqHost cacheable"))
_REMAINING = keys_of("obj.ttl remaining_ttl ttl_left")

# How servers name a header of the answer, and one of the request.
_OF_THE_ANSWER = re.compile(r"^(?:senthttp|(?:be)?resp(?:onse)?(?:http|headers?)?|sc|downstream)")
_OF_THE_REQUEST = re.compile(r"(?i)^(?:http_|cs[-(]|req(?:uest)?(?![a-z])|request_?headers)|\.req")
_OF_ANOTHER_CACHE = re.compile(
    r"dns|ssl|tls|waf|auth|session|redis|^db|upstreamhttp|origin|backend"
)
_STATED_LIFETIME = re.compile(r"(?i)(?:max-age|s-maxage)(?:=|%3D)0*[1-9]")
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_FINE_TIME = re.compile(r"1[0-9]{9}(?:\.[0-9]+|[0-9]{3}|[0-9]{6})")
_UNTELLING = CacheStatus.NONE, CacheStatus.UNKNOWN
_LEAST_KNOWN_SHARE = 0.8


def sample_of(frame: pl.DataFrame) -> Sample:
    return [column.cast(pl.String).fill_null("").to_list() for column in frame]


def has_cache_words(values: Sequence[str]) -> bool:
    """Whether values are surely cache statuses. `PASS` or `expired` alone could be anything."""
    if not re.search("(?i)hit|miss", " ".join(set(values))):
        return False
    statuses = _count_statuses(values)
    telling = statuses.keys() - {*_UNTELLING, CacheStatus.PASS}
    return bool(telling) and statuses[CacheStatus.UNKNOWN] <= (
        (1 - _LEAST_KNOWN_SHARE) * statuses.total()
    )


def _filled(values: Sequence[str]) -> list[str]:
    return [value for value in values if value not in ("", "-")]


def _count_statuses(values: Sequence[str]) -> Counter[CacheStatus]:
    return Counter(map(status_of, _filled(values)))


def add_cache_roles(
    roles: dict[str, int],
    names: Sequence[str],
    sample: Sample,
    chosen: Mapping[str, str],
    with_lifetimes: bool,
) -> None:
    """Add the columns of a cache's log to `roles`, which has those that are already taken."""
    finder = _Finder(roles, names, sample, chosen)
    if "subrequest" not in chosen:
        for role in _SUBREQUEST_NAMES:
            finder.take(role, finder.named(role))
    if finder.find_status():
        if with_lifetimes:
            finder.find_lifetimes()
        finder.find_fine_time()


class _Finder:
    """Gives the roles of a cache's log to the columns that have none yet."""

    def __init__(
        self, roles: dict[str, int], names: Sequence[str], sample: Sample, chosen: Mapping[str, str]
    ) -> None:
        self._roles, self._names, self._sample, self._chosen = roles, names, sample, chosen
        self._keys = [bare_key(name) for name in names]
        # A nested field goes by its last name too, and an answer's header by the header's.
        self._aliases = [
            {key, bare_key(name.rpartition(".")[2]), _OF_THE_ANSWER.sub("", key)}
            | {key_before_remark(name, "age", ("age", "ttl"))}
            for name, key in zip(names, self._keys, strict=True)
        ]
        self._statuses: list[CacheStatus] = []

    def named(self, role: str) -> list[int]:
        return [at for key in _KEYS[role] for at in self._free() if key in self._aliases[at]]

    def take(self, role: str, places: Sequence[int]) -> None:
        if places and role not in self._chosen:
            self._roles[role] = places[0]

    def _free(self) -> list[int]:
        taken = set(self._roles.values())
        return [at for at in range(len(self._names)) if at not in taken]

    def _is_named(self, at: int, keys: Sequence[str]) -> bool:
        return not self._aliases[at].isdisjoint(keys)

    def _of_this_answer(self, at: int) -> bool:
        return not (
            _OF_THE_REQUEST.search(self._names[at]) or _OF_ANOTHER_CACHE.search(self._keys[at])
        )

    def _all(self, at: int, fits: Callable[[str], object]) -> bool:
        return all(map(fits, set(_filled(self._sample[at]))))

    def _holds_flags(self, at: int) -> bool:
        return self._all(at, lambda value: value.lower().removesuffix(".0") in (*TRUE, *FALSE))

    def find_status(self) -> bool:
        roles = self._roles
        if "cache_status" not in self._chosen:
            self.take("cache_status", self._status_columns())
        if "cache_status" not in roles:
            return False
        at = roles["cache_status"]
        values = self._sample[at]
        if at == roles.get("status") and not re.search("[0-9]{3}", "".join(values)):
            del roles["status"]
        if self._is_named(at, keys_of(_CLOUDFLARE)):
            roles["cloudflare_status"] = roles.pop("cache_status")
        elif self._holds_flags(at) and (_filled(values) or self._is_named(at, _KEYS["cache_hit"])):
            roles["cache_hit"] = roles.pop("cache_status")
            values = [("hit" if value.lower() in TRUE else "miss") for value in values]
            for role in _FLAG_HELPERS:
                self.take(role, self.named(role))
        self._statuses = list(map(status_of, values))
        for role in "earlier_status", "result_detail", "origin_status", "tiered":
            self.take(role, self.named(role))
        if "cell" not in roles and "cell" not in self._chosen:
            self.take("location", self.named("location"))
        return True

    def _status_columns(self) -> list[int]:
        """The columns that may be the status, the best first."""
        named = {at: _count_statuses(self._sample[at]) for at in self.named("cache_status")}
        named = {at: counts for at, counts in named.items() if self._of_this_answer(at)}
        certain = [at for at, counts in named.items() if counts.keys() - _UNTELLING]
        if certain:
            return certain
        unnamed = [*self._free(), *(at for role, at in self._roles.items() if role == "status")]
        by_values = [
            at for at in unnamed if has_cache_words(self._sample[at]) and self._of_this_answer(at)
        ]
        # Of Varnish's two fields, `handling` tells more than `hitmiss`.
        by_values.sort(key=lambda at: -len(_count_statuses(self._sample[at]).keys() - _UNTELLING))
        flags = [*self.named("cache_hit"), *(named if _AKAMAI.intersection(self._keys) else ())]
        flags = [at for at in flags if self._holds_flags(at) and self._of_this_answer(at)]
        # The first lines may all be errors, or come from a part of the site without a cache.
        silent = [
            at
            for at, counts in named.items()
            if CacheStatus.UNKNOWN not in counts or self._is_named(at, keys_of(_CLOUDFLARE))
        ]
        passed = [at for at in self._free() if self._shows_only_passes(at)]
        return [*by_values, *flags, *passed, *silent]

    def _shows_only_passes(self, at: int) -> bool:
        """Words such as `pass` could be anything, unless they are nginx's or follow `cache=`."""
        words = set(_filled(self._sample[at]))
        return (
            (words == {"BYPASS"} or self._keys[at] == "cache")
            and set(map(status_of, words)) == {CacheStatus.PASS}
            and self._of_this_answer(at)
        )

    def find_lifetimes(self) -> None:
        def numeric(role: str) -> list[int]:
            return [at for at in filter(self._of_this_answer, self.named(role)) if is_numeric(at)]

        def is_numeric(at: int) -> bool:
            values = _filled(self._sample[at])
            return sum(map(bool, map(_NUMBER.fullmatch, values))) * 2 >= len(values)

        # nginx sends no Age of its own, and only repeats the origin's.
        status = self._roles.get("cache_status")
        if status is None or not self._is_named(status, ["upstreamcachestatus"]):
            self.take("age", [at for at in numeric("age") if self._may_be_of_a_copy(at)])
        self.take(
            "cdn_control", [] if "cache_control" in self._chosen else self.named("cdn_control")
        )
        self.take("cache_control", self._cache_control_columns())
        self.take("ttl", numeric("ttl"))
        if "ttl" in self._roles and self._counts_down(self._roles["ttl"]):
            self._roles["remaining_ttl"] = self._roles.pop("ttl")

    def _may_be_of_a_copy(self, at: int) -> bool:
        """Whether an age is a copy's, which starts at 0 with each fetch, and not a viewer's."""
        ages = map(float, filter(_NUMBER.fullmatch, self._sample[at]))
        return set(FETCHES).isdisjoint(self._statuses) or min(ages, default=0) < 2

    def _cache_control_columns(self) -> list[int]:
        """The columns that may be the answer's header. A request's says at most `max-age=0`."""
        answers, others = [], []
        for at in self._free():
            name, key = self._names[at], self._keys[at]
            if re.search("(?:resp|senthttp|upstreamhttp|^sc|downstream).*cachecontrol$", key):
                answers.append(at)
            elif not _OF_THE_REQUEST.search(name) and any(
                _STATED_LIFETIME.search(value) and not re.search("(?i)[;/?]|includeSub", value)
                for value in set(self._sample[at])
            ):
                others += [] if re.search("cookie|transport|hsts", key) else [at]
        # nginx obeys what it received, and may send something else to browsers.
        return [*sorted(answers, key=lambda at: "upstream" not in self._keys[at]), *others]

    def _counts_down(self, at: int) -> bool:
        """Whether a TTL is what remains of a lifetime, which shows as changes for one content."""
        seen = defaultdict(list)
        contents = self._sample[self._roles["content"]]
        for content, status, ttl in zip(contents, self._statuses, self._sample[at], strict=True):
            if status != CacheStatus.PASS and _NUMBER.fullmatch(ttl):
                seen[content].append(float(ttl))
        repeated = [ttls for ttls in seen.values() if len(ttls) > 1]
        return (
            self._is_named(at, _REMAINING)
            or any(ttl % 1 for ttls in seen.values() for ttl in ttls)
            or sum(len(set(ttls)) > 1 for ttls in repeated) * 4 > len(repeated)
        )

    def find_fine_time(self) -> None:
        """A second time stamp, where the first is in whole seconds."""
        if not re.search(r"[0-9][.,][0-9]+(?:$|[ Z+\]-])|[0-9]{13}", self._text("time")):
            fine = (at for at in self._free() if _filled(self._sample[at]))
            self.take("fine_time", [at for at in fine if self._all(at, _FINE_TIME.fullmatch)])

    def _text(self, role: str) -> str:
        return " ".join(self._sample[self._roles[role]])
