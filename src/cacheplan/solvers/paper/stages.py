"""A share of a clock, for one stage of a method."""

from cacheplan.solvers.interface import Clock


class PartOf(Clock):
    """The next `seconds` of another clock, whose Ctrl-C it shares."""

    def __init__(self, whole: Clock, seconds: float) -> None:
        super().__init__(seconds)
        self._whole = whole

    def remaining(self) -> float:
        return min(super().remaining(), self._whole.remaining())
