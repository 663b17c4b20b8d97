"""What the cache did with each request, and for how long its answer may be kept."""

import re
from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from urllib.parse import unquote

import polars as pl

NGINX_ADDITION = 'cache=$upstream_cache_status cache_control="$sent_http_cache_control" msec=$msec'
VARNISH_ADDITION = (
    'cache=%{Varnish:handling}x age=%{Age}o cache_control="%{Cache-Control}o" msec=%{msec}t'
)
STATUS_FORMAT_HINT = (
    f"To log the cache status, end nginx's log_format with ' {NGINX_ADDITION}', or varnishncsa's "
    f"-F format with ' {VARNISH_ADDITION}', and start a new log file."
)
TRUE, FALSE = ("1", "true", "yes"), ("0", "false", "no")


class CacheStatus(IntEnum):
    """What a cache did with one request, in the same terms for every vendor."""

    NONE = 0  # nothing is logged, or the server answered by itself
    HIT = 1
    STALE = 2  # served past its lifetime, while a refresh runs
    MISS = 3
    EXPIRED = 4  # fetched whole, and the log says that an old copy was there
    REVALIDATED = 5  # the origin was asked, and sent no body
    PASS = 6  # never cached
    UNKNOWN = 7


FETCHES = CacheStatus.MISS, CacheStatus.EXPIRED, CacheStatus.REVALIDATED
# In lower case, and with `_` for `-` or a space. docs/cache-status.md tells whose each word is.
_WORDS = {
    word: status
    for status, words in {
        CacheStatus.NONE: """_ none n/a null synth synth_synth hit_synth error error_losthdr
            redirect constructed limitexceeded capacityexceeded functiongeneratedresponse
            functionexecutionerror functionthrottlederror lambdageneratedresponse
            lambdaexecutionerror lambdavalidationerror lambdalimitexceeded none_none tag_none
            tcp_denied tcp_cookie_deny tcp_redirect err_proxy_denied err_invalid_req
            err_connect_fail err_dns_fail int_front int_local int_tls""",
        CacheStatus.HIT: """hit hit_cached stream_hit remote_hit originshieldhit hit_front hit_local
            tcp_hit tcp_mem_hit tcp_ims_hit tcp_inm_hit tcp_negative_hit tcp_offline_hit tcp_cf_hit
            tcp_remote_hit""",
        CacheStatus.STALE: """stale updating hit_stale hitstale tcp_stale_hit tcp_ref_fail_hit
            tcp_refresh_fail_hit tcp_refresh_fail_old""",
        CacheStatus.MISS: """miss miss_cached ignored tcp_miss tcp_ims_miss tcp_swapfail_miss
            tcp_client_refresh tcp_client_refresh_miss""",
        CacheStatus.EXPIRED: """expired tcp_refresh_miss tcp_refresh_modified tcp_refresh_fail_err
            tcp_expired_miss""",
        CacheStatus.REVALIDATED: """revalidated refreshhit tcp_refresh_hit tcp_refresh_unmodified
            tcp_expired_hit""",
        CacheStatus.PASS: """pass bypass pipe dynamic hitpass hitmiss upgrade uncacheable
            miss_uncacheable pass_uncacheable pipe_uncacheable tcp_tunnel config_nocache
            cache_noconfig private_nostore""",
    }.items()
    for word in words.split()
}
# Where several layers of caches each give a word, the origin did the least of these.
_LEAST_WORK_FIRST = [
    CacheStatus[name]
    for name in ["HIT", "STALE", "REVALIDATED", "UNKNOWN", "PASS", "EXPIRED", "MISS", "NONE"]
]
# The reasons for forwarding in a standard Cache-Status header (RFC 9211).
_FORWARDED = dict.fromkeys(("miss", "uri-miss", "vary-miss", "request"), CacheStatus.MISS)
_FORWARDED |= dict.fromkeys(("bypass", "method"), CacheStatus.PASS) | {"stale": CacheStatus.EXPIRED}
# Words in a second field that know better than the first: CloudFront's, then Google's.
_DETAILS = {
    "OriginShieldHit": CacheStatus.HIT,
    "MissGeneratedResponse": CacheStatus.NONE,
    "response_from_cache_validated": CacheStatus.REVALIDATED,
    "denied_by_security_policy": CacheStatus.NONE,
    "direct_response": CacheStatus.NONE,
}
# Such as `from cloudfront`, a count of hits, or Squid's `/200` and `:HIER_DIRECT`.
_REMARK = re.compile(r"\s+from\s.*|[ :/]+\(?[0-9]+\)?$|(?<=\w):[a-z_]+$")
_SUFFIXES = re.compile(r"(?:_(?:cluster|wait|refresh|aborted|timedout))+$")  # Fastly's and Squid's
_ESCAPES = {"%20": " ", "%2c": ",", "%3d": "=", "%22": "", "\\x22": "", '\\"': "", '"': ""}
_LONGEST_STATUS = 500


@lru_cache(1 << 12)
def status_of(logged: str) -> CacheStatus:
    """The meaning of a logged status, which may list a word for each layer of caches."""
    if len(logged) > _LONGEST_STATUS:
        return CacheStatus.UNKNOWN
    layers = re.sub(r"\([^()]*[a-z-][^()]*\)", "", unquote(logged).lower()).split(",")
    statuses = (_layer_status(layer.strip(' "[]')) for layer in layers)
    return min(statuses, key=_LEAST_WORK_FIRST.index)


def _layer_status(text: str) -> CacheStatus:
    if ";" in text:
        return _standard_status({*map(str.strip, text.split(";")[1:])})
    word = re.sub("[ -]", "_", _REMARK.sub("", text)) or "_"
    if word in _WORDS:
        return _WORDS[word]
    stem = _SUFFIXES.sub("", word)
    if stem in ("hit", "miss") and "_refresh" in word:
        return CacheStatus.REVALIDATED
    return _WORDS.get(stem, CacheStatus.UNKNOWN)


def _standard_status(parameters: set[str]) -> CacheStatus:
    """From the parameters of one cache in a Cache-Status header."""
    if parameters & {"hit", "collapsed"}:
        is_stale = any(parameter.startswith("ttl=-") for parameter in parameters)
        return CacheStatus.STALE if is_stale else CacheStatus.HIT
    if {"fwd=stale", "fwd-status=304"} <= parameters:
        return CacheStatus.REVALIDATED
    found = (status for reason, status in _FORWARDED.items() if f"fwd={reason}" in parameters)
    return next(found, CacheStatus.UNKNOWN)


def cache_columns(fields: pl.DataFrame) -> pl.DataFrame | None:
    """What each row says of the cache, or None if the log has no cache status.

    The columns are `cache_status` (a `CacheStatus`) and `unknown_word`, and only where they are
    logged, `age`, `lifetime` (both in seconds) and `must_revalidate`. `fields` has the roles that
    `parse.cache_roles` finds.
    """
    role = next((role for role in _READERS if role in fields.columns), None)
    if role is None:
        return None
    found = _by_distinct(fields[role], _READERS[role])
    status = _corrected(found["cache_status"], fields)
    unknown = pl.when(status == CacheStatus.UNKNOWN.value).then("unknown_word")
    found = found.select(cache_status=status, unknown_word=unknown)
    if "age" in fields.columns:
        found = found.with_columns(age=_seconds(fields["age"]).cast(pl.Float32))
    return found.with_columns(**_lifetime_columns(fields, status))


def flags_of(values: pl.Series) -> pl.Series:
    """True or false for a flag, however it is spelled, and null for anything else."""
    text = values.cast(pl.String).str.to_lowercase().str.strip_suffix(".0")
    return text.replace_strict({w: w in TRUE for w in (*TRUE, *FALSE)}, default=None)


def _by_distinct(values: pl.Series, read: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    """Read each distinct text once, and repeat the result for its rows."""
    text = values.cast(pl.String).fill_null("")
    distinct = text.unique()
    return read(distinct)[text.cast(pl.Enum(distinct)).to_physical()]


def _from_words(words: pl.Series) -> pl.DataFrame:
    status = pl.Series([status_of(word).value for word in words], dtype=pl.UInt8)
    return pl.DataFrame({"cache_status": status, "unknown_word": words})


def _from_cloudflare(words: pl.Series) -> pl.DataFrame:
    """Its `unknown` says that the request never reached the cache."""
    return _from_words(words.str.replace("(?i)^(none/)?unknown$", "none"))


def _from_flags(words: pl.Series) -> pl.DataFrame:
    spelled = flags_of(words).replace_strict({True: "hit", False: "miss"}, return_dtype=pl.String)
    return _from_words(spelled.fill_null(words))


_READERS = {
    "cache_status": _from_words,
    "cloudflare_status": _from_cloudflare,
    "cache_hit": _from_flags,
}


def _corrected(status: pl.Series, fields: pl.DataFrame) -> pl.Series:
    """The status, with what the log's other fields add to it."""
    none, hit, miss, passed = CacheStatus.NONE, CacheStatus.HIT, CacheStatus.MISS, CacheStatus.PASS

    def change(old: tuple[CacheStatus, ...], where: pl.Series, new: CacheStatus) -> pl.Series:
        applies = status.is_in([each.value for each in old]) & where
        return status.set(applies.fill_null(False), new.value)

    if "earlier_status" in fields.columns:
        # CloudFront turns a hit or a miss into `Error` when the client hangs up.
        earlier = _by_distinct(fields["earlier_status"], _from_words)["cache_status"]
        status = earlier.zip_with(status == none.value, status)
    if "cache_lookup" in fields.columns:
        # Google leaves out a flag that is false.
        looked_up = flags_of(fields["cache_lookup"]).fill_null(False)
        status = change((none,), looked_up, miss)
        status = change((none, miss), ~looked_up, passed)
    if "cacheable" in fields.columns:
        status = change((miss,), ~flags_of(fields["cacheable"]), passed)
    if "validated" in fields.columns:
        status = change((hit,), flags_of(fields["validated"]), CacheStatus.REVALIDATED)
    if "origin_status" in fields.columns:
        origin = _seconds(fields["origin_status"])
        status = change(FETCHES, origin == 304, CacheStatus.REVALIDATED)
        if "cloudflare_status" in fields.columns:
            status = change((none,), origin > 0, passed)
        if "tiered" in fields.columns:
            status = change(FETCHES, flags_of(fields["tiered"]) & (origin == 0), hit)
    if "result_detail" in fields.columns:
        details = {word: meaning.value for word, meaning in _DETAILS.items()}
        detail = fields["result_detail"].cast(pl.String)
        status = detail.replace_strict(details, default=status, return_dtype=pl.UInt8)
    return status


def _lifetime_columns(fields: pl.DataFrame, status: pl.Series) -> dict[str, pl.Series]:
    """`lifetime` and `must_revalidate`. What the cache itself logs goes before a header."""
    columns: dict[str, pl.Series] = {}
    if "cache_control" in fields.columns:
        columns = _by_distinct(fields["cache_control"], _directives).to_dict()

    def prefer(lifetime: pl.Series) -> None:
        columns["lifetime"] = lifetime.fill_null(columns.get("lifetime", lifetime))

    if "cdn_control" in fields.columns:
        prefer(_by_distinct(fields["cdn_control"], _directives)["lifetime"])
    if "ttl" in fields.columns:
        # Beside an answer that may not be stored, Varnish's TTL is how long it remembers that.
        ttl = _seconds(fields["ttl"])
        stored = columns["lifetime"].ne_missing(0) if columns else True
        served = status.is_in([CacheStatus.HIT.value, CacheStatus.STALE.value])
        prefer(ttl.set(~(served | stored), None))
    elif "remaining_ttl" in fields.columns:
        # Only at a fetch is the time that remains the whole lifetime.
        fetched = status.is_in([each.value for each in FETCHES])
        whole = _seconds(fields["remaining_ttl"]).round().set(~fetched, None)
        columns["lifetime"] = columns.get("lifetime", whole).fill_null(whole)
    return columns


def _directives(headers: pl.Series) -> pl.DataFrame:
    text = pl.lit(headers.str.to_lowercase().str.replace_many(_ESCAPES))
    ages = (text.str.extract(rf"(?:^|[^a-z-]){name}=([0-9]+)") for name in ("s-maxage", "max-age"))
    # With a header's name after it, `private` or `no-cache` holds for that header alone.
    never = text.str.contains("(?:no-store|private|no-cache)(?:[^=]|$)")
    return pl.select(
        lifetime=pl.when(never).then(0.0).otherwise(pl.coalesce(ages).cast(pl.Float64)),
        must_revalidate=text.str.contains("(?:must|proxy)-revalidate"),
    )


def _seconds(values: pl.Series) -> pl.Series:
    """Null for anything but a finite number, 0 or more."""
    seconds = (values if values.dtype.is_numeric() else values.cast(pl.String)).cast(
        pl.Float64, strict=False
    )
    return seconds.set(~(seconds.is_finite() & (seconds >= 0)).fill_null(True), None)
