"""The options of the commands that speak to cache servers."""

from pathlib import Path
from typing import Annotated

from cacheplan.cli.options import Flags, option
from cacheplan.edge import ConnectionKeywords, ConnectionOptions

EdgesOption = Annotated[
    Path, option("TABLE", "Each cell's server: columns cell, url, [kind] and [purge].")
]
ConnectionFlags = Annotated[ConnectionKeywords, Flags(ConnectionOptions)]
