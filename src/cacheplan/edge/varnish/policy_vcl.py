"""The parts of the VCL that come from a policy file."""

import math
import re

from cacheplan.logs import Naming
from cacheplan.policies import PricedRule
from cacheplan.scenario import UrlRule

_MOST_DIGITS = 14  # of a whole number in VCL
_PRICE_DIGITS = 8


def priced_values(rule: PricedRule) -> dict[str, str]:
    """What `vcl/priced.vcl` leaves open."""
    *own, rest = rule.completed_rules()
    lines = []
    for each in own:
        condition = f'bereq.url ~ "{_quotable(each.url_regex)}"'
        if each.host_regex:
            condition += f' && bereq.http.Host ~ "(?i){_quotable(each.host_regex)}"'
        settings = (f"    {line}" for line in (*_settings(each, rule.price), "return;"))
        lines += [f"if ({condition}) {{", *settings, "}"]
    usual = max(1, min(round(rule.usual_size), 10**_MOST_DIGITS))
    return {
        "URL_RULES": _indented([*lines, *_settings(rest, rule.price)]),
        "COST": f"std.integer(beresp.http.Content-Length, {usual})" if rule.by == "size" else "1",
    }


def query_trimming(naming: Naming) -> str:
    """Statements that do to `req.url` what `naming` does to a name; empty if that is nothing."""
    if naming.drop_query:
        return _indented([r'set req.url = regsub(req.url, "\?.*", "");'])
    if not naming.ignore_param:
        return ""
    # With an & before the first parameter too, each one goes with the & before it.
    ignored = f"&(?:{_quotable(naming.ignored_names)})(?:=[^&]*)?(?=&|$)"
    return _indented(
        [
            r'if (req.url ~ "\?") {',
            r'    set req.url = regsub(req.url, "\?.*", "") +',
            rf'        regsub(regsuball(regsub(req.url, "^[^?]*\?", "&"), "{ignored}", ""),',
            r'        "^&(?=.)", "?");',
            r'    set req.url = regsub(req.url, "^([^?]*)&$", "\1");',
            "}",
        ]
    )


def _settings(rule: UrlRule, price: float) -> list[str]:
    ratio = price / rule.weight if rule.weight else math.inf
    if ratio >= 10**_MOST_DIGITS:
        numerator, denominator = 1, 0
    else:
        decimals = _PRICE_DIGITS - math.floor(math.log10(ratio)) if ratio else 0
        denominator = 10 ** min(max(decimals, 0), _MOST_DIGITS)
        numerator = round(ratio * denominator)
    values = {
        "TTL": f"{rule.ttl:.3f}s",
        "Longest": f"{rule.longest_age:.3f}s",
        "Price": numerator,
        "Per": denominator,
    }
    return [f'set bereq.http.Cacheplan-{name} = "{value}";' for name, value in values.items()]


def _quotable(regex: str) -> str:
    """The same expression in printable ASCII, with no quote that could end a VCL string."""

    def by_code(found: re.Match[str]) -> str:
        return "".join(rf"\x{byte:02x}" for byte in found[0].encode())

    return re.sub(r"[^!#-~]", by_code, regex)


def _indented(lines: list[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)
