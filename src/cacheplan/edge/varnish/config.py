"""Write the VCL that puts a Varnish server under a plan or a policy, from the files in `vcl/`."""

import math
import re
from collections.abc import Iterable, Sequence
from importlib.resources import files

from cacheplan.base import InputError, format_duration, format_size, parse_size, warn_of_input
from cacheplan.edge.edges import parse_address
from cacheplan.edge.varnish.policy_vcl import query_trimming, rule_subroutines
from cacheplan.logs import HOST_ENDING
from cacheplan.policies import PolicyFile, longest_life, read_policy
from cacheplan.tables import StrPath

_MEBIBYTE = 1 << 20
_LARGEST_STORE = 10**14  # VCL numbers have at most 15 digits
# Scripts set these and read them back, so no origin's answer depends on them.
_ANALYTICS_COOKIES = (
    *("_ga", "_ga_*", "_gid", "_gat*", "_gac_*", "_gcl_*", "__utm*", "__gads", "__gpi"),
    *("_fbp", "_fbc", "_hj*", "_pk_*", "_clck", "_clsk", "_uetsid", "_uetvid"),
)


def varnish_config(
    origin: str | None = None,
    store: str | float | None = None,
    *,
    hybrid: bool = False,
    policy: PolicyFile | StrPath | None = None,
    ignore_cookie: Sequence[str] = (),
    ignore_vary: Sequence[str] = (),
    trim_key: bool = False,
) -> str:
    """Return the VCL for a plan or a policy, with any flags for `varnishd` in its first comment.

    A priced `policy` without `hybrid` gives VCL that needs no controller. With no `origin`, that
    VCL is for including in the site's own. `trim_key` takes out of the cache key the parts of the
    query that the policy was measured without.
    """
    if policy is not None and not isinstance(policy, PolicyFile):
        policy = read_policy(policy)
    key = _key_trimming(policy, trim_key)
    if not (policy and policy.rules) or hybrid:
        return _vcl_for_controller(origin, store, hybrid, policy, key, ignore_cookie, ignore_vary)
    if ignore_cookie or ignore_vary or (origin is None and store is not None):
        raise InputError(
            "the priced rule leaves cookies, Vary and the store to your own set-up; leave out "
            "--ignore-cookie, --ignore-vary and --store"
        )
    fetches = _filled("priced_fetches", RULES=rule_subroutines(policy.rules))
    text = _filled("priced", KEY=key, FRESHNESS=_filled("freshness"), FETCHES=fetches)
    if origin is None:
        return text
    return _filled("alone", ORIGIN=_backend(origin), PRICED=text, **_store_values(store))


def _key_trimming(policy: PolicyFile | None, trim_key: bool) -> str:
    """Return VCL that trims the cache key if asked, and warn where it and the names may differ."""
    if not policy or not (policy.naming.drop_query or policy.naming.ignore_param):
        if trim_key:
            raise InputError(
                "--trim-key needs a --policy that was measured with --drop-query or "
                "--ignore-param; leave it out"
            )
        return ""
    naming = policy.naming
    part = "the query" if naming.drop_query else f"the parameters {', '.join(naming.ignore_param)}"
    if not trim_key:
        warn_of_input(
            f"the policy was measured on URLs without {part}, but the cache key stays as it is. "
            "Unless your own VCL removes the same, the policy's figures will not hold: measure "
            "again on whole URLs, or give --trim-key if no answer depends on that part"
        )
        return ""
    warn_of_input(
        f"--trim-key takes {part} out of the cache key, so the answer to one URL is served for "
        "all that differ only there; make sure that no answer depends on that part"
    )
    return _filled(
        "key",
        TRIM_REQUEST=query_trimming(naming, "req.url", depth=1),
        TRIM_FETCH=query_trimming(naming, "bereq.url", depth=2),
    )


def _vcl_for_controller(
    origin: str | None,
    store: str | float | None,
    hybrid: bool,
    policy: PolicyFile | None,
    key: str,
    ignore_cookie: Sequence[str],
    ignore_vary: Sequence[str],
) -> str:
    """Return the VCL that obeys the signed requests of `apply` and `run`."""
    lifetime, scopes = "", "host:|any$"
    if policy and policy.policy != "plan":
        # Such a policy's copies are ordinary ones.
        seconds = math.ceil(longest_life(policy))
        lifetime = f" -p default_ttl={seconds}"
        warn_of_input(
            f"with the flag default_ttl={seconds}, an answer that states no lifetime may be served "
            f"for {format_duration(seconds)}; and each expiry by `run` deletes the copy, so that "
            "it can neither serve while the origin fails nor be revalidated"
        )
        hybrid, scopes = True, f"{scopes}|ordinary:"
    common = _filled(
        "common",
        KEY=key,
        ORIGIN=_backend(origin),
        SCOPES=scopes,
        FRESHNESS=_filled("freshness"),
        HOST_ENDING=HOST_ENDING,
        COOKIES=_any_of((*_ANALYTICS_COOKIES, *ignore_cookie), "--ignore-cookie"),
        VARY=_any_of(ignore_vary, "--ignore-vary") or "(?!)",
    )
    template = "hybrid" if hybrid else "owned"
    text = _filled(
        template, COMMON=common, LIFETIME=lifetime, HOST_ENDING=HOST_ENDING, **_store_values(store)
    )
    if not ignore_cookie:
        warn_of_input(
            "a request with any cookie but those of common analytics scripts goes to the origin; "
            "name others that make no difference with --ignore-cookie"
        )
    return text


def _store_values(store: str | float | None) -> dict[str, str]:
    size = parse_size("1GiB" if store is None else str(store), "--store")
    if not _MEBIBYTE <= size <= _LARGEST_STORE:
        raise InputError(f"--store is {format_size(size)}; give a size from 1MiB to 100TB")
    return {"STORE": f"{math.ceil(size / _MEBIBYTE)}m", "STORE_BYTES": str(int(size))}


def _backend(origin: str | None) -> str:
    address = parse_address(origin or "")
    if address is None or address.tls:
        raise InputError(
            "--origin must be the HOST:PORT of a plain HTTP server, such as 10.0.0.5:8080"
        )
    host, port = address.host, str(address.port)
    return _filled("origin", ORIGIN_HOST=host, ORIGIN_PORT=port, ORIGIN_AUTHORITY=address.authority)


def _any_of(names: Iterable[str], option: str) -> str:
    """A regular expression for the names, in which `*` stands for any characters."""
    for name in names:
        if not re.fullmatch(r"[\w.*-]+", name, re.ASCII):
            raise InputError(f"{option} is {name!r}; give one name, of letters, digits and _ . - *")
    return "|".join(name.replace(".", r"\.").replace("*", "[^=;,]*") for name in names)


def _filled(template: str, **values: str) -> str:
    """Return a file of `vcl/` with each `@NAME@` replaced by its value."""
    file = files("cacheplan.edge.varnish") / "vcl" / f"{template}.vcl"
    return re.sub(r"@(\w+)@", lambda match: values[match[1]], file.read_text(encoding="ascii"))
