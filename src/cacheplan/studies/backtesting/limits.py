"""Whether a log suits a backtest. Each slot costs two solves, so their number is limited."""

from cacheplan.base import InputError, format_duration
from cacheplan.scenario import SiteConfig

MOST_SLOTS = 2_500
MOST_AREA_SLOTS = 500_000  # an area is a distinct set of candidate cells


def check_slots(config: SiteConfig, areas: int) -> None:
    most = min(MOST_SLOTS, MOST_AREA_SLOTS // areas)
    if config.slots > most:
        crowded = f" with {areas:,} sets of candidate cells" if most < MOST_SLOTS else ""
        raise InputError(
            f"the logs span {config.slots:,} slots of "
            f"{format_duration(config.slot_seconds)}, and a backtest{crowded} takes up to "
            f"{most:,}; give a longer --slot, or narrow --since and --until"
        )
