"""The online planner's compiled loops."""

from pathlib import Path

from cacheplan.base import is_compiled


def planner_is_compiled() -> bool:
    """Whether the planner has run before. Its first run takes some seconds longer."""
    return is_compiled(Path(__file__).parent, "lookahead")
