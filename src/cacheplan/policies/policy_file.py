"""`policy.toml`: one policy, its settings, and how contents were named when it was measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cacheplan.base import MAX_NUMBER, InputError, did_you_mean, parse_duration, parse_size
from cacheplan.folders import check_format, check_writable, write_text
from cacheplan.logs import Naming
from cacheplan.policies.priced_rule import MEASURES, PricedRule, default_longest_age, purge_slot
from cacheplan.scenario import LONGEST_SECONDS, MOST_RULES, SiteConfig, UrlRule, site_config_from
from cacheplan.tables import StrPath, check_keys, errors_with_line, read_toml, toml_key, toml_value

FORMAT = 1
_KEYS = {
    "priced": ("price", "by", "ttl", "longest_age", "usual_size", "slot", "rule"),
    "refresh-ahead": ("window", "caches"),
    "plan": ("caches",),
    "hybrid": ("caches",),
}
POLICIES = tuple(_KEYS)
_COMMON_KEYS = ("format", "policy", "drop_query", "ignore_param")
_RULE_KEYS = ("pattern", "ttl", "longest_age", "weight")
_PRICED_NOTE = """\
# A request refreshes its copy when weight * age * (1 + hits / 2) > price * {cost},
# with the age in seconds, or when the age reaches longest_age. A lower price gives fresher
# copies for more origin traffic. The ttl is what the rule replaced; `run` purges once a slot."""


@dataclass(frozen=True, kw_only=True)
class PolicyFile:
    policy: str  # one of POLICIES
    naming: Naming = field(default_factory=Naming)
    rules: tuple[PricedRule, ...] = ()  # for "priced": one for each class of lifetime
    caches: Mapping[str, Any] | None = None  # for the others: from `site_config_data`
    window: int = 1  # for "refresh-ahead", in slots

    def site_config(self, cell_names: Sequence[str], start: float) -> SiteConfig:
        """For a live loop over these cells, whose slot 0 begins at `start`."""
        if self.rules:
            # The servers evict for themselves, and the rule only purges.
            slot, cells = min(rule.slot_seconds for rule in self.rules), tuple(cell_names)
            return SiteConfig(slot, start, 1, MAX_NUMBER, 0.0, 1.0, 1.0, None, cells)
        assert self.caches
        return site_config_from(self.caches, cell_names, start)


def read_policy(path: StrPath) -> PolicyFile:
    path = Path(path)
    text, data = read_toml(path)
    if "policy" not in data or "format" not in data:
        raise InputError(
            f"{path} is no policy file: it needs a format and a policy; write one with "
            "`cacheplan tune -o` or `cacheplan backtest -o`"
        )
    with errors_with_line(path, text):
        check_format(data["format"], FORMAT)
        policy = _one_of(data, "policy", POLICIES)
        check_keys(data, (*_COMMON_KEYS, *_KEYS[policy]))
        naming, tables = _naming(data), data.get("rule", [])
        if not _is_list_of(tables, dict) or len(tables) > MOST_RULES:
            raise InputError(
                f"rule is not a list of up to {MOST_RULES:,}; start each with [[rule]]"
            )
    url_rules = []
    for number, table in enumerate(tables):
        with errors_with_line(path, text, "rule", number):
            url_rules.append(_url_rule(table))
    with errors_with_line(path, text):
        if policy == "priced":
            return PolicyFile(policy=policy, naming=naming, rules=(_priced_rule(data, url_rules),))
        caches, window = _needed(data, "caches"), data.get("window", 1)
        if type(window) is not int or not 0 < window < 2**30:
            raise InputError(f"window is {window!r}; give a whole number of slots, 1 or more")
        if not isinstance(caches, dict):
            raise InputError("caches is not a table; start it with [caches]")
    with errors_with_line(path, text, "caches"):
        site_config_from(caches, [], 0.0)
    return PolicyFile(policy=policy, naming=naming, caches=caches, window=window)


def check_policy_output(path: StrPath) -> None:
    """Fail now, before long work, unless `path` is free or holds an earlier policy."""
    check_writable(path)
    if not Path(path).is_file() or not Path(path).stat().st_size:
        return
    try:
        is_ours = read_toml(Path(path))[1].get("policy") in POLICIES
    except InputError:
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is not a policy file; move it, or choose another output")


def write_policy(policy: PolicyFile, path: StrPath) -> None:
    check_policy_output(path)
    naming, rule = policy.naming, next(iter(policy.rules), None)
    lines = [
        *_assignments(format=FORMAT, policy=policy.policy),
        "",
        *_assignments(drop_query=naming.drop_query, ignore_param=list(naming.ignore_param)),
    ]
    if rule:
        lines += ["", _PRICED_NOTE.format(cost="size" if rule.by == "size" else "1")]
        lines += _assignments(
            price=rule.price,
            by=rule.by,
            longest_age=_duration_text(rule.longest_age),
            ttl=_duration_text(rule.ttl),
            slot=_duration_text(rule.slot_seconds),
            usual_size=rule.usual_size if rule.by == "size" else None,
        )
    for each in rule.url_rules if rule else ():
        times = {"ttl": _duration_text(each.ttl), "longest_age": _duration_text(each.longest_age)}
        lines += ["", "[[rule]]", *_assignments(pattern=each.pattern, **times, weight=each.weight)]
    if policy.policy == "refresh-ahead":
        lines += ["", f"window = {policy.window}  # a hit in its last so many slots renews a copy"]
    if policy.caches:
        lines += ["", "[caches]", *_assignments(**policy.caches)]
    write_text("\n".join(lines) + "\n", path)


def _assignments(**values: Any) -> list[str]:
    def text(value: Any) -> str:
        if value and _is_list_of(value, dict):
            return "".join(["[\n", *(f"    {toml_value(row)},\n" for row in value), "]"])
        return toml_value(value)

    return [
        f"{toml_key(key)} = {text(value)}" for key, value in values.items() if value is not None
    ]


def _duration_text(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds and seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{toml_value(seconds)}s"


def _priced_rule(data: dict[str, Any], url_rules: list[UrlRule]) -> PricedRule:
    _needed(data, "ttl")
    ttl, longest_age, slot = (_seconds(data, key) for key in ("ttl", "longest_age", "slot"))
    for key, seconds in (("ttl", ttl), ("longest_age", longest_age), ("slot", slot)):
        if seconds is not None and not 0.001 <= seconds <= LONGEST_SECONDS:
            raise InputError(f"{key} is {data[key]!r}; give a duration from 1ms to 3650d")
    assert ttl
    if longest_age and longest_age < ttl:
        raise InputError(f"longest_age is {data['longest_age']!r}; give the ttl or more")
    size = data.get("usual_size", 1)
    return PricedRule(
        price=_number(_needed(data, "price"), "price"),
        by=_one_of({"by": "size"} | data, "by", MEASURES),
        ttl=ttl,
        longest_age=longest_age or default_longest_age(ttl),
        usual_size=parse_size(str(size), "usual_size"),
        slot_seconds=slot or purge_slot(ttl, url_rules),
        url_rules=tuple(url_rules),
    )


def _url_rule(table: dict[str, Any]) -> UrlRule:
    check_keys(table, _RULE_KEYS)
    if not isinstance(pattern := _needed(table, "pattern"), str):
        raise InputError(f'pattern is {pattern!r}; put it in quotes, as in "/static/*"')
    weight = _number(table.get("weight", 1), "weight")
    return UrlRule(pattern, _seconds(table, "ttl"), _seconds(table, "longest_age"), weight)


def _naming(data: dict[str, Any]) -> Naming:
    drop_query, ignored = data.get("drop_query", False), data.get("ignore_param", [])
    if not isinstance(drop_query, bool):
        raise InputError(f"drop_query is {drop_query!r}; write true or false, without quotes")
    if not _is_list_of(ignored, str):
        raise InputError(f'ignore_param is {ignored!r}; write a list, as in ["utm_*"]')
    return Naming(drop_query, tuple(ignored))


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _needed(table: dict[str, Any], key: str) -> Any:
    if key not in table:
        raise InputError(f"{key} is missing; add it")
    return table[key]


def _one_of(table: dict[str, Any], key: str, choices: Sequence[str]) -> str:
    if (value := table[key]) not in choices:
        hint = did_you_mean(str(value), choices)
        raise InputError(f"{key} is {value!r}{hint}; use one of {', '.join(choices)}")
    return str(value)


def _number(value: Any, key: str) -> float:
    if type(value) not in (int, float) or not value >= 0:
        raise InputError(f"{key} is {value!r}; give a number, 0 or more, without quotes")
    return float(value)


def _seconds(table: dict[str, Any], key: str) -> float | None:
    return parse_duration(str(table[key]), key) if key in table else None
