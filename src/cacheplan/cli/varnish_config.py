"""`cacheplan varnish-config`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.options import option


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

    vcl = make_vcl(
        origin,
        store,
        hybrid=hybrid,
        policy=policy,
        ignore_cookie=ignore_cookie or (),
        ignore_vary=ignore_vary or (),
        trim_key=trim_key,
    )
    print(vcl, end="")
