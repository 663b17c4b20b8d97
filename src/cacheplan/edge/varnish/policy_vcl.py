"""The parts of the VCL that come from a policy file."""

import math
import re
from collections.abc import Iterable, Sequence

from cacheplan.logs import Naming
from cacheplan.policies import PricedRule
from cacheplan.scenario import UrlRule

_MOST_DIGITS = 14  # of a whole number in VCL
_PRICE_DIGITS = 8
_LARGEST_BUDGET = 10**11  # seconds; VCL cannot print a number of 13 digits
_LIFETIME_TOLERANCE = 0.02
_LIFETIME = "std.duration(beresp.http.Cacheplan-TTL, 0s)"


def rule_subroutines(rules: Sequence[PricedRule]) -> str:
    """The VCL of `cacheplan_match`, which tries each class of lifetime until one applies."""
    classes, calls = [], []
    for number, rule in enumerate(rules, 1):
        name = f"cacheplan_class_{number}"
        classes += [*_block(f"sub {name}", _class_statements(rule)), ""]
        calls += _block("if (!beresp.http.Cacheplan-Expiry)", [f"call {name};"])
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
        lines += _block(f"if ({condition})", [*_pricing(rule, each), "return;"])
    return [*lines, *_pricing(rule, rest)]


def _pricing(rule: PricedRule, url_rule: UrlRule) -> list[str]:
    """Statements that give an answer with this rule's lifetime its longest age and its budget."""
    if url_rule.leave_alone or not url_rule.ttl:
        return []
    low, high = (url_rule.ttl * (1 + sign * _LIFETIME_TOLERANCE) for sign in (-1, 1))
    settings = [
        f'set beresp.http.Cacheplan-Expiry = "{url_rule.longest_age:.3f}s";',
        f'set beresp.http.Cacheplan-Budget = "{_LARGEST_BUDGET}s";',
    ]
    ratio = rule.price / url_rule.weight if url_rule.weight else math.inf
    if ratio < _LARGEST_BUDGET:
        usual = max(1, min(round(rule.usual_size), 10**_MOST_DIGITS))
        cost = f"std.integer(beresp.http.Cacheplan-Size, {usual})" if rule.by == "size" else "1"
        budget = f"1.0 * {cost} * {_fraction(ratio)}"
        setting = f'set beresp.http.Cacheplan-Budget = "" + ({budget}) + "s";'
        settings += _block(f"if ({budget} < {_LARGEST_BUDGET}.0)", [setting])
    return _block(f"if ({_LIFETIME} >= {low:.3f}s && {_LIFETIME} <= {high:.3f}s)", settings)


def _fraction(number: float) -> str:
    decimals = _PRICE_DIGITS - math.floor(math.log10(number)) if number else 0
    denominator = 10 ** min(max(decimals, 0), _MOST_DIGITS)
    return f"{round(number * denominator)} / {denominator}"


def _quotable(regex: str) -> str:
    """The same expression in printable ASCII, with no quote that could end a VCL string."""

    def by_code(found: re.Match[str]) -> str:
        return "".join(rf"\x{byte:02x}" for byte in found[0].encode())

    return re.sub(r"[^!#-~]", by_code, regex)


def _block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in body), "}"]
