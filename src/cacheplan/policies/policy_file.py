"""`policy.toml`: one policy, its settings, and how contents were named when it was measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cacheplan.base import (
    InputError,
)
from cacheplan.folders import check_format, check_writable, write_text
from cacheplan.logs import Naming
from cacheplan.policies.priced_rule import MEASURES, PricedRule, default_longest_age, purge_slot
from cacheplan.scenario import MOST_RULES, UrlRule, site_config_from
from cacheplan.tables import (
    StrPath,
    TomlTable,
    errors_with_line,
    read_toml,
    toml_duration,
    toml_lines,
)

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


def read_policy(path: StrPath) -> PolicyFile:
    path = Path(path)
    text, top = read_toml(path)
    if "policy" not in top or "format" not in top:
        raise InputError(
            f"{path} is no policy file: it needs a format and a policy; write one with "
            "`cacheplan tune -o` or `cacheplan backtest -o`"
        )
    with errors_with_line(path, text):
        check_format(top.value("format"), FORMAT)
        policy = top.choice("policy", POLICIES)
        top.check_keys((*_COMMON_KEYS, *_KEYS[policy]))
        naming = Naming(top.flag("drop_query", False), top.texts("ignore_param"))
        if len(tables := top.tables("rule")) > MOST_RULES:
            raise InputError(f"rule is given {len(tables):,} times; the limit is {MOST_RULES:,}")
    url_rules = []
    for number, table in enumerate(tables):
        with errors_with_line(path, text, "rule", number):
            url_rules.append(_url_rule(table))
    with errors_with_line(path, text):
        if policy == "priced":
            return PolicyFile(policy=policy, naming=naming, rules=(_priced_rule(top, url_rules),))
        caches, window = top.table("caches").data, top.whole_number("window", 1, 2**30 - 1, 1)
    with errors_with_line(path, text, "caches"):
        site_config_from(caches, [], 0.0)
    return PolicyFile(policy=policy, naming=naming, caches=caches, window=window)


def check_policy_output(path: StrPath) -> None:
    """Fail now, before long work, unless `path` is free or holds an earlier policy."""
    check_writable(path)
    if not Path(path).is_file() or not Path(path).stat().st_size:
        return
    try:
        is_ours = read_toml(Path(path))[1].data.get("policy") in POLICIES
    except InputError:
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is not a policy file; move it, or choose another output")


def write_policy(policy: PolicyFile, path: StrPath) -> None:
    check_policy_output(path)
    naming, rule = policy.naming, next(iter(policy.rules), None)
    lines = [
        *toml_lines(format=FORMAT, policy=policy.policy),
        "",
        *toml_lines(drop_query=naming.drop_query, ignore_param=list(naming.ignore_param)),
    ]
    if rule:
        lines += ["", _PRICED_NOTE.format(cost="size" if rule.by == "size" else "1")]
        lines += toml_lines(
            price=rule.price,
            by=rule.by,
            longest_age=toml_duration(rule.longest_age),
            ttl=toml_duration(rule.ttl),
            slot=toml_duration(rule.slot_seconds),
            usual_size=rule.usual_size if rule.by == "size" else None,
        )
    for each in rule.url_rules if rule else ():
        times = {"ttl": toml_duration(each.ttl), "longest_age": toml_duration(each.longest_age)}
        lines += ["", "[[rule]]", *toml_lines(pattern=each.pattern, **times, weight=each.weight)]
    if policy.policy == "refresh-ahead":
        lines += ["", f"window = {policy.window}  # a hit in its last so many slots renews a copy"]
    if policy.caches:
        lines += ["", "[caches]", *toml_lines(**policy.caches)]
    write_text("\n".join(lines) + "\n", path)


def _priced_rule(table: TomlTable, url_rules: list[UrlRule]) -> PricedRule:
    ttl = table.duration("ttl", positive=True)
    longest_age = table.optional_duration("longest_age", positive=True)
    if longest_age and longest_age < ttl:
        raise InputError(f"longest_age is {table.value('longest_age')!r}; give the ttl or more")
    return PricedRule(
        price=table.number("price", unlimited=True),
        by=table.choice("by", MEASURES, "size"),
        ttl=ttl,
        longest_age=longest_age or default_longest_age(ttl),
        usual_size=table.size("usual_size", 1),
        slot_seconds=table.optional_duration("slot", positive=True) or purge_slot(ttl, url_rules),
        url_rules=tuple(url_rules),
    )


def _url_rule(table: TomlTable) -> UrlRule:
    table.check_keys(_RULE_KEYS)
    ttl, longest_age = table.optional_duration("ttl"), table.optional_duration("longest_age")
    weight = table.number("weight", 1, unlimited=True)
    return UrlRule(table.text("pattern"), ttl, longest_age, weight)
