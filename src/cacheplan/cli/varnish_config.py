"""`cacheplan varnish-config`."""

from typing import Annotated

import typer


def varnish_config(
    origin: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The HTTP server that the cache fetches from.")
    ],
    hybrid: Annotated[
        bool,
        typer.Option(
            "--hybrid", help="Cache unplanned objects the ordinary way, in a second store."
        ),
    ] = False,
    store: Annotated[
        str,
        typer.Option(
            metavar="SIZE", help="Memory for each store: the cell's cache capacity, with headroom."
        ),
    ] = "1GiB",
) -> None:
    """Print the VCL that puts a Varnish server under a plan."""
    from cacheplan.edge import config
    from cacheplan.files.units import parse_size

    print(config.varnish_config(origin, parse_size(store, "--store"), hybrid=hybrid), end="")
