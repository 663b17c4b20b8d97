"""The options of the commands that speak to cache servers."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.options import option

EdgesOption = Annotated[
    Path, option("TABLE", "Each cell's server: columns cell, url, [kind] and [purge].")
]
HostOption = Annotated[
    str | None, option("NAME", "The site of contents named by a path: [https://]www.example.org.")
]
HeaderOption = Annotated[
    list[str] | None,
    option("'NAME: VALUE'", "Send this header; $NAME is read from the environment. Repeatable."),
]
ConnectionsOption = Annotated[int, typer.Option(metavar="N", help="Connections to each cell.")]
TimeoutOption = Annotated[
    str, typer.Option(metavar="DURATION", help="The longest wait for one answer.")
]
