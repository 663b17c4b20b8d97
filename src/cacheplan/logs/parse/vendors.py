r"""Formats without a header, as data. A new one is an entry here and a sample in the tests.

A template is a regular expression for the start of a line, in which `$name` is a field. The name
gives the field its role (`usual_names`) and, for some, its shape (`templates`); any other runs to
the separator, or to its closing quote.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from cacheplan.logs.parse.shapes import ADDRESS, ADDRESSES, CLOCK, DOMAIN, EPOCH, ISO_TIME

# Fields that lie within another: that one's name, and a pattern whose one group is the value.
Within = Mapping[str, tuple[str, str]]


@dataclass(frozen=True)
class LineFormat:
    """A format of lines, given by a template."""

    template: str
    separator: str = " "
    within: Within = field(default_factory=dict)
    of_http: bool = True  # false for a trace, which has no status or method to miss
    assumed: str | None = None


_LOAD_BALANCER = (
    r"$time_iso8601 $elb $client_ip:[0-9]+ $target $request_seconds $target_seconds "
    r'$response_seconds $status $target_code $received_bytes $bytes_sent "$request"'
)
_CAPTURED = r"(?:^\{{|\|)({})[|}}]"

VENDORS = {
    "squid": LineFormat(
        r" *(?P<timestamp>[0-9]+(?:\.[0-9]+)?)[ \t]+(?P<elapsed>-?[0-9]+)[ \t]+$client_ip[ \t]+"
        r"(?P<result>[A-Z_:]+)/$status[ \t]+$bytes_sent[ \t]+$method[ \t]+$url",
        separator=" \t",
    ),
    "alb": LineFormat(r"(?P<type>[a-z][a-z0-9]*) " + _LOAD_BALANCER),
    "elb": LineFormat(_LOAD_BALANCER),
    "s3": LineFormat(
        r"$bucket_owner (?P<vhost>[^ ]+) \[$time_local\] $remote_ip $requester $request_id "
        r"(?:(?:REST|WEBSITE)\.)?(?P<method>[A-Z0-9_.]+?)(?:\.OBJECT)? $path "
        r'(?P<asked>"[^"]*"|-) $status $error_code $bytes_sent $object_size ',
        within={"query_string": ("asked", r'\?([^ "]*)')},
    ),
    "cloudfront-realtime": LineFormat(
        rf"(?P<timestamp>{EPOCH})\t$c_ip\t(?:[^\t]+\t)??(?P<time_to_first_byte>[0-9.]+)\t$status\t"
        r"$bytes_sent\t(?P<method>[A-Z]+)\t(?P<protocol>https?|wss?|grpcs)\t$cs_host\t"
        r"(?P<url>/[^\t]*)\t(?P<cs_bytes>[0-9]+)\t$x_edge_location(?P<further_fields>.*)",
        separator="\t",
    ),
    "haproxy": LineFormat(
        r"$client_ip:(?:[0-9]+|unix) \[$time_local\] $frontend (?P<backend>[^ /]+)/$server "
        r"(?P<timers>[0-9+-]+(?:/[0-9+-]+)+) +$status +$bytes_sent $request_cookie "
        r"$response_cookie $termination $connections $queues "
        r'(?:(?P<captured>\{[^}]*\}) )?(?:(?P<captured_back>\{[^}]*\}) )?"$request(?:"|$)',
        within={
            "http_host": ("captured", _CAPTURED.format(DOMAIN)),
            "x_forwarded_for": ("captured", _CAPTURED.format(ADDRESSES)),
            "content_range": ("captured_back", _CAPTURED.format("bytes [0-9/-]+")),
        },
    ),
    "envoy": LineFormat(
        r'\[$time_iso8601\] "$request" $status (?P<flags>[A-Za-z,-]+) '
        r'(?:(?:[^ 0-9"][^ ]*|"[^"]*") )*'  # Istio's details
        r'(?P<bytes_received>[0-9]+) $bytes_sent $duration $upstream_time "$x_forwarded_for" '
        r'"$user_agent" "$request_id" "$authority" "$upstream_host"'
        r"(?: $cluster $upstream_local $downstream_local $downstream_remote_address)?"
    ),
    "fastly-v1": LineFormat(
        r'$client_ip "?-"? "?-"? \[?(?P<timestamp>[A-Z][a-z]{2}, [0-9]{2} [A-Z][a-z]{2} [0-9]{4} '
        rf'{CLOCK} GMT)\]? "?(?P<method>[A-Z]+) (?P<url>[^ "]+)(?: HTTP/[0-9.]+)?"? $status'
        r"(?: $bytes_sent)?$"
    ),
    "bunny": LineFormat(
        rf"$cache_status\|$status\|(?P<timestamp>{EPOCH}|{ISO_TIME})\|$bytes_sent\|"
        r"$pull_zone\|$remote_ip\|(?P<referer>.*?)\|(?P<url>https?://[^|]*)\|$edge_location\|",
        separator="|",
    ),
    "nginx-proxy-manager": LineFormat(
        r"\[$time_local\] (?:$cache_status $upstream_status )?$status - $method $scheme $http_host "
        r'"$request_uri" \[Client (?P<client_ip>[^\]]+)\] \[Length $bytes_sent\]'
    ),
    "twitter": LineFormat(
        r"(?P<timestamp>[0-9]+),$cache_key,(?P<key_size>[0-9]+),$bytes_sent,$client_id,"
        r"(?P<method>gets?|set|add|replace|cas|append|prepend|delete|incr|decr),[0-9]+$",
        separator=",",
        of_http=False,
    ),
    "movielens": LineFormat(
        r"(?P<user_id>[0-9]+)(?:::|[\t,;])(?P<movie_id>[0-9]+)(?:::|[\t,;])"
        r"(?P<rating>[0-5](?:\.[05])?)(?:::|[\t,;])(?P<timestamp>[0-9]{9,10})[\t,;]?$",
        of_http=False,
        assumed="Each line is a user, a film, a rating and a time, as in MovieLens (--column).",
    ),
}


_START = r"[ \t]*(?P<time>[0-9][0-9.:TZe+-]*)[ \t]+(?P<id>[^ \t]+)"
_SIZE = r"[ \t]+(?P<size>-|-?[0-9][0-9.]*)"
PLAIN = LineFormat(rf"{_START}(?:{_SIZE}(?:[ \t]|$)|[ \t]*$)", of_http=False)
_WHOLE_LINE = rf"^{_START}(?:{_SIZE})?[ \t]*$"
_STATUSES = ["200", "204", "206", "301", "302", "304", "400", "403", "404", "500", "502", "503"]


def is_plain_trace(text: pl.Series) -> bool:
    """Whether lines are plausible as `time id size`, which any three numbers resemble."""
    rows = text.str.extract_groups(_WHOLE_LINE).struct.unnest().drop_nulls("time")
    if len(rows) * 2 <= len(text):
        return False
    time, name, size = rows

    def mostly(values: pl.Series, pattern: str) -> bool:
        return values.str.contains(f"^(?:{pattern})$").sum() * 2 > len(rows)

    seconds = time.cast(pl.Float64, strict=False).drop_nulls()
    dated = mostly(time, f"{EPOCH}|[0-9]{{9}}(?:\\.[0-9]+)?|{ISO_TIME}")
    in_order = len(seconds) * 2 > len(rows) and (seconds.diff() < 0).sum() * 10 <= len(seconds)
    repeats = len(rows) - name.n_unique()
    doubts = (
        not (dated or in_order),
        mostly(name, f"{ADDRESS}|{CLOCK}|GET|POST|[0-9]+\\.[0-9]+"),
        not dated and mostly(name, "1[0-9]{9}") and name.is_sorted(),
        mostly(size, r"1[0-9]{9}(?:[0-9]{3})?|[0-9]*\.[0-9]*[1-9][0-9]*"),
        mostly(size, "200") and size.is_in(_STATUSES).all(),
        # A content mostly keeps its size.
        repeats > 4 and (rows.n_unique(["id", "size"]) - name.n_unique()) * 2 > repeats,
    )
    return not any(doubts)
