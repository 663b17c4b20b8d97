"""The options that say what a log cannot tell: slots, capacities, prices and ages."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.cli.option_groups import option

if TYPE_CHECKING:
    from cacheplan.scenario import SiteOptions

OUTPUT = typer.Option("-o", "--output", metavar="PROBLEM", help="The problem folder to write.")


@dataclass(frozen=True)
class PlanningOptions:
    slot: Annotated[
        str | None, option("DURATION", "Length of a slot. [default: 1h, if it suits the logs]")
    ] = None
    cache: Annotated[
        str | None,
        option(
            "SIZE",
            "Each cell's cache: 5MB, or a share of the distinct contents that a cell is asked for. "
            "[default: about 10%]",
        ),
    ] = None
    backhaul: Annotated[
        str | None,
        option(
            "SIZE",
            "What a cell can fetch in a slot, or a rate: 1Gbps. [default: half the cache a slot]",
        ),
    ] = None
    max_age: Annotated[
        str | None,
        option("DURATION", "How long after its fetch a copy may serve, or 'none'. [default: 6h]"),
    ] = None
    cloud_price: Annotated[
        str | None, option("PRICE", "Cost of a miss: 0.08/GB, or per unit of size. [default: 11]")
    ] = None
    update_price: Annotated[
        str | None,
        option(
            "PRICE",
            "Cost of a planned fetch. [default: 1, or the cloud price if that has a unit]",
        ),
    ] = None
    cells: Annotated[
        Path | None,
        option(
            "TABLE",
            "Each cell's own values: 'cell', and any of 'cache_capacity, backhaul_capacity, "
            "update_price, cloud_price'.",
        ),
    ] = None
    calendar: Annotated[
        Path | None,
        option(
            "TABLE",
            "Values by time of day, in --timezone: 'from, to, [cell]', and any of the same four.",
        ),
    ] = None
    fill_window: Annotated[
        str | None,
        option("FROM-TO", "Make planned fetches only at these times of day: 02:00-06:00."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return dict(vars(self))

    def wishes(self, timezone: str | None) -> "SiteOptions":
        from cacheplan.scenario import site_options_of

        return site_options_of(timezone=timezone, **self.keywords())


@dataclass(frozen=True)
class AgeingOptions:
    staleness: Annotated[
        str | None,
        option(
            "KIND",
            "What a copy's age costs a request: none, linear, exp, or with a price, as in "
            "linear:0.001/h. A growing cost lifts the default --max-age. [default: none]",
        ),
    ] = None
    rules: Annotated[
        Path | None,
        option("TABLE", "Ages by URL pattern: 'pattern, [ttl], [longest_age], [weight]'."),
    ] = None
