"""`cacheplan varnish-config`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.common import note
from cacheplan.cli.options import option

_LIMITS_OF_THE_RULE = """\
Before you deploy, check these limits, which docs/varnish.md explains:
- Your vcl_backend_response needs `call cacheplan_consider;` before any `return (deliver)`.
- Answers with no Content-Length, or with Vary variants, are priced only roughly.
- A cache in front that ignores Age, as nginx does, can serve them at twice the longest age.
- From Varnish 7.6, only your own grace covers a refresh that comes early and fails."""


def varnish_config(
    origin: Annotated[
        str | None, option("HOST:PORT", "The HTTP server that the cache fetches from.")
    ] = None,
    policy: Annotated[
        Path | None,
        option("FILE", "A policy from `tune` or `backtest`. Without --origin, print an include."),
    ] = None,
    hybrid: Annotated[
        bool,
        typer.Option(
            "--hybrid", help="Cache unplanned objects the ordinary way, in a second store."
        ),
    ] = False,
    store: Annotated[
        str | None,
        option("SIZE", "Memory for each store: the cell's cache, with headroom. [default: 1GiB]"),
    ] = None,
    ignore_cookie: Annotated[
        list[str] | None,
        option("GLOB", "Serve copies in spite of this cookie. Repeatable."),
    ] = None,
    ignore_vary: Annotated[
        list[str] | None,
        option("HEADER", "Serve copies though they vary on this header. Repeatable."),
    ] = None,
    trim_key: Annotated[
        bool,
        typer.Option(
            "--trim-key",
            help="Leave out of the cache key the query parameters that the policy was measured "
            "without. URLs that differ only in those then share one answer.",
        ),
    ] = False,
) -> None:
    """Print the VCL that puts a Varnish server under a plan or a policy."""
    from cacheplan.edge import varnish_config as make_vcl
    from cacheplan.policies import read_policy

    policy_file = read_policy(policy) if policy else None
    vcl = make_vcl(
        origin,
        store,
        hybrid=hybrid,
        policy=policy_file,
        ignore_cookie=ignore_cookie or (),
        ignore_vary=ignore_vary or (),
        trim_key=trim_key,
    )
    print(vcl, end="")
    if policy_file and policy_file.rules and not hybrid:
        note(_LIMITS_OF_THE_RULE)
