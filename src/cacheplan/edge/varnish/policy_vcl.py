"""Translate a policy's priced rules and its naming of URLs into VCL statements."""

import math
import re
from collections.abc import Iterable, Sequence

from cacheplan.logs import Naming
from cacheplan.policies import PricedRule
from cacheplan.scenario import UrlRule

_MOST_DIGITS = 14  # of a whole number in VCL
_PRICE_DIGITS = 8


def rule_subroutines(rules: Sequence[PricedRule]) -> str:
    """The VCL of `cacheplan_match`, which tries each class of lifetime until one applies."""
    classes, calls = [], []
    for number, rule in enumerate(rules, 1):
        name = f"cacheplan_class_{number}"
        classes += [*_block(f"sub {name}", _class_statements(rule)), ""]
        trying = [f"call {name};", "call cacheplan_apply_rule;"]
        calls += _block("if (!beresp.http.Cacheplan-Expiry)", trying)
    return "\n".join([*classes, *_block("sub cacheplan_match", calls)])


def query_trimming(naming: Naming, url: str, depth: int) -> str:
    """VCL statements that shorten the variable `url` as `naming` shortens a content's name."""
    lines = [rf'set {url} = regsub({url}, "\?.*", "");']
    if not naming.drop_query:
        # With an & before the first parameter too, each one goes with the & before it.
        ignored = f"&(?:{_quotable(naming.ignored_names)})(?:=[^&]*)?(?=&|$)"
        trimming = [
            rf'set {url} = regsub({url}, "\?.*", "") +',
            rf'    regsub(regsuball(regsub({url}, "^[^?]*\?", "&"), "{ignored}", ""),',
            r'    "^&(?=.)", "?");',
            rf'set {url} = regsub({url}, "^([^?]*)&$", "\1");',
        ]
        lines = _block(rf'if ({url} ~ "\?")', trimming)
    return "\n".join("    " * depth + line for line in lines)


def _class_statements(rule: PricedRule) -> list[str]:
    """The first URL rule that matches decides, whether or not its lifetime is the answer's."""
    *own, rest = rule.completed_rules()
    lines = []
    for each in own:
        condition = f'bereq.url ~ "{_quotable(each.url_regex)}"'
        if each.host_regex:
            condition += f' && bereq.http.Host ~ "(?i){_quotable(each.host_regex)}"'
        lines += _block(f"if ({condition})", [_setting(rule, each), "return;"])
    return [*lines, _setting(rule, rest)]


def _setting(rule: PricedRule, url_rule: UrlRule) -> str:
    """The statement that hands a URL rule to `cacheplan_apply_rule`.

    One statement for each rule keeps a long policy quick to compile.
    """
    text = "leave alone"
    if url_rule.ttl and not url_rule.leave_alone:
        price = _fraction(rule.price / url_rule.weight if url_rule.weight else math.inf)
        usual = max(1, min(round(rule.usual_size), 10**_MOST_DIGITS))
        cost = f"usual_size={usual}" if rule.by == "size" else "cost=1"
        text = f"ttl={url_rule.ttl:.3f}s longest={url_rule.longest_age:.3f}s price={price} {cost}"
    return f'set beresp.http.Cacheplan-Rule = "{text}";'


def _fraction(number: float) -> str:
    """Spell a number as a division of whole numbers, since a VCL number has three decimals."""
    if number >= 10**_MOST_DIGITS:
        return "1/0"
    decimals = _PRICE_DIGITS - math.floor(math.log10(number)) if number else 0
    denominator = 10 ** min(max(decimals, 0), _MOST_DIGITS)
    return f"{round(number * denominator)}/{denominator}"


def _quotable(regex: str) -> str:
    """The same expression in printable ASCII, with no quote that could end a VCL string."""

    def by_code(found: re.Match[str]) -> str:
        return "".join(rf"\x{byte:02x}" for byte in found[0].encode())

    return re.sub(r"[^!#-~]", by_code, regex)


def _block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in body), "}"]
