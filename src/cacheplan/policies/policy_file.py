"""`policy.toml`: one policy, its settings, and how contents were named when it was measured."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from cacheplan.base import (
    MAX_SECONDS,
    InputError,
)
from cacheplan.folders import check_format, check_writable, write_text
from cacheplan.logs import Naming
from cacheplan.policies.lifetime_table import Lifetime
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

FORMAT = 2  # adds classes of lifetime, promises, and a table of lifetimes
_PRICED_KEYS = ("price", "by", "ttl", "longest_age", "usual_size", "slot", "rule")
_CLASS_KEYS = (*_PRICED_KEYS, "grace", "urls")
_FORMAT_2_KEYS = ("class", "promise", "lifetimes")
_MOST_CLASSES = 100
_KEYS = {
    "priced": _PRICED_KEYS,
    "refresh-ahead": ("window", "caches"),
    "plan": ("caches",),
    "hybrid": ("caches",),
}
POLICIES = tuple(_KEYS)
_COMMON_KEYS = ("format", "policy", "drop_query", "ignore_param")
_RULE_KEYS = ("pattern", "ttl", "longest_age", "weight")
_CLASSES_NOTE = """\
# Each class applies to the answers whose own lifetime is its ttl; all others are left alone.
# Its urls are for `run`, which cannot see a lifetime, and its grace is what the log showed."""
_PROMISE_NOTE = "# For `cacheplan tune NEW_LOG --policy`: shares of what the old lifetimes drew."
_PRICED_NOTE = """\
# A request refreshes its copy when weight * age * (1 + hits / 2) > price * {cost},
# with the age in seconds, or when the age reaches longest_age. A lower price gives fresher
# copies for more origin traffic. The ttl is what the rule replaced; `run` purges once a slot."""


@dataclass(frozen=True)
class Promise:
    """A policy's figures, as shares of those of the lifetimes that it replaces."""

    origin_size: float
    origin_requests: float
    mean_age: float


@dataclass(frozen=True, kw_only=True)
class PolicyFile:
    """The contents of a policy file."""

    policy: str  # one of POLICIES
    naming: Naming = field(default_factory=Naming)
    rules: tuple[PricedRule, ...] = ()  # for "priced": one for each class of lifetime
    caches: Mapping[str, Any] | None = None  # for the others: from `site_config_data`
    window: int = 1  # for "refresh-ahead", in slots
    promises: Mapping[str, Promise] = field(default_factory=dict)  # of "priced" and "lifetimes"
    lifetimes: tuple[Lifetime, ...] = ()  # the table that `tune` wrote beside this policy


def read_policy(path: StrPath) -> PolicyFile:
    """Read a policy file of any format."""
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
        has_classes = policy == "priced" and top.value("format") == 2
        top.check_keys((*_COMMON_KEYS, *(_FORMAT_2_KEYS if has_classes else _KEYS[policy])))
        naming = Naming(top.flag("drop_query", False), top.texts("ignore_param"))
    if has_classes:
        return _with_classes(PolicyFile(policy=policy, naming=naming), top, path, text)
    if policy == "priced":
        with errors_with_line(path, text):
            tables = _limited(top, "rule", MOST_RULES)
        url_rules = []
        for number, table in enumerate(tables):
            with errors_with_line(path, text, "rule", number):
                url_rules.append(_url_rule(table, _RULE_KEYS))
        with errors_with_line(path, text):
            return PolicyFile(policy=policy, naming=naming, rules=(_priced_rule(top, url_rules),))
    with errors_with_line(path, text):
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
    """Write a policy file, in the oldest format that can hold it."""
    check_policy_output(path)
    naming, rules = policy.naming, policy.rules
    has_classes = bool(policy.promises or policy.lifetimes or rules[1:]) or any(
        rule.urls is not None or rule.grace or any(each.leave_alone for each in rule.url_rules)
        for rule in rules
    )
    lines = [
        *toml_lines(format=2 if has_classes else 1, policy=policy.policy),
        "",
        *toml_lines(drop_query=naming.drop_query, ignore_param=list(naming.ignore_param)),
    ]
    if has_classes:
        lines += _class_lines(policy)
    elif rules:
        lines += ["", _PRICED_NOTE.format(cost="size" if rules[0].by == "size" else "1")]
        lines += toml_lines(**_priced_values(rules[0]))
        for url_rule in rules[0].url_rules:
            lines += ["", "[[rule]]", *toml_lines(**_url_rule_values(url_rule))]
    if policy.policy == "refresh-ahead":
        lines += ["", f"window = {policy.window}  # a hit in its last so many slots renews a copy"]
    if policy.caches:
        lines += ["", "[caches]", *toml_lines(**policy.caches)]
    write_text("\n".join(lines) + "\n", path)


def _class_lines(policy: PolicyFile) -> list[str]:
    lines = ["", _PRICED_NOTE.format(cost="(size or 1)"), _CLASSES_NOTE]
    for rule in policy.rules:
        lines += ["", "[[class]]"]
        lines += toml_lines(
            **_priced_values(rule),
            grace=toml_duration(rule.grace or None),
            urls=rule.urls,
            rule=[_url_rule_values(each) for each in rule.url_rules] or None,
        )
    if policy.promises:
        shares = {name: asdict(promise) for name, promise in policy.promises.items()}
        lines += ["", _PROMISE_NOTE, "[promise]", *toml_lines(**shares)]
    if policy.lifetimes:
        lines += ["", "[lifetimes]", *toml_lines(rows=[row._asdict() for row in policy.lifetimes])]
    return lines


def _priced_values(rule: PricedRule) -> dict[str, Any]:
    return {
        "price": rule.price,
        "by": rule.by,
        "longest_age": toml_duration(rule.longest_age),
        "ttl": toml_duration(rule.ttl),
        "slot": toml_duration(rule.slot_seconds),
        "usual_size": rule.usual_size if rule.by == "size" else None,
    }


def _url_rule_values(rule: UrlRule) -> dict[str, Any]:
    if rule.leave_alone:
        return {"pattern": rule.pattern, "leave_alone": True}
    times = {"ttl": toml_duration(rule.ttl), "longest_age": toml_duration(rule.longest_age)}
    given = {key: value for key, value in times.items() if value is not None}
    return {"pattern": rule.pattern, **given, "weight": rule.weight}


def _with_classes(policy: PolicyFile, top: TomlTable, path: Path, text: str) -> PolicyFile:
    """Add what format 2 holds of a priced policy."""
    with errors_with_line(path, text):
        if not (tables := _limited(top, "class", _MOST_CLASSES)):
            raise InputError("class is missing; add one, under [[class]]")
        promises, lifetimes = top.table("promise", {}), top.table("lifetimes", {})
    rules: list[PricedRule] = []
    for number, table in enumerate(tables):
        with errors_with_line(path, text, "class", number):
            rules.append(_class_rule(table))
            if any(rule.ttl == rules[-1].ttl for rule in rules[:-1]):
                raise InputError("ttl is that of an earlier class; give each class its own")
    with errors_with_line(path, text, "promise"):
        promises.check_keys(("priced", "lifetimes"))
        promised = {name: _promise(promises.table(name)) for name in promises.data}
    with errors_with_line(path, text, "lifetimes"):
        lifetimes.check_keys(("rows",))
        rows = tuple(map(_lifetime, lifetimes.tables("rows")))
    return replace(policy, rules=tuple(rules), promises=promised, lifetimes=rows)


def _class_rule(table: TomlTable) -> PricedRule:
    table.check_keys(_CLASS_KEYS)
    keys = (*_RULE_KEYS, "leave_alone")
    url_rules = [_url_rule(each, keys) for each in _limited(table, "rule", MOST_RULES)]
    urls = tuple(UrlRule(pattern).pattern for pattern in table.texts("urls"))
    return replace(
        _priced_rule(table, url_rules),
        grace=table.optional_duration("grace") or 0.0,
        urls=urls if "urls" in table else None,
    )


def _promise(table: TomlTable) -> Promise:
    table.check_keys(keys := [each.name for each in fields(Promise)])
    return Promise(*map(table.number, keys))


def _lifetime(table: TomlTable) -> Lifetime:
    table.check_keys(Lifetime._fields)
    ttl = table.whole_number("ttl", 1, int(MAX_SECONDS))
    return Lifetime(table.text("pattern"), ttl, table.duration("replaces"))


def _limited(table: TomlTable, key: str, most: int) -> list[TomlTable]:
    if len(tables := table.tables(key)) > most:
        raise InputError(f"{key} is given {len(tables):,} times; the limit is {most:,}")
    return tables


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


def _url_rule(table: TomlTable, keys: Sequence[str]) -> UrlRule:
    table.check_keys(keys)
    ttl, longest_age = table.optional_duration("ttl"), table.optional_duration("longest_age")
    weight = table.number("weight", 1, unlimited=True)
    return UrlRule(
        table.text("pattern"), ttl, longest_age, weight, table.flag("leave_alone", False)
    )
