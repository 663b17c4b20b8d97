"""What bringing one cell to one slot did."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from cacheplan.model.rules import CAPACITY_TOLERANCE


class Action(NamedTuple):
    action: Literal["drop", "fetch", "refresh"]
    content: str
    repair: bool = False  # a fetch that the plan does not make in this slot
    error: str | None = None


@dataclass
class Outcome:
    cell: str
    slot: int
    backhaul_capacity: float
    backhaul: float = 0.0  # in the problem's sizes, with what earlier runs fetched in this slot
    kept: int = 0
    actions: list[Action] = field(default_factory=list)
    error: str | None = None  # of the cell as a whole

    @property
    def failures(self) -> list[Action]:
        return [action for action in self.actions if action.error]

    @property
    def ok(self) -> bool:
        return not self.error and not self.failures

    @property
    def over_budget(self) -> float:
        within = self.backhaul <= self.backhaul_capacity * (1 + CAPACITY_TOLERANCE)
        return 0.0 if within else self.backhaul - self.backhaul_capacity

    def summary(self, *, every_action: bool) -> dict[str, Any]:
        done = [action for action in self.actions if not action.error]
        dropped = sum(action.action == "drop" for action in done)
        listed = self.actions if every_action else self.failures
        return {
            "slot": self.slot,
            "cell": self.cell,
            "kept": self.kept,
            "dropped": dropped,
            "fetched": len(done) - dropped,
            "repaired": sum(action.repair for action in done),
            "failed": len(self.actions) - len(done),
            "backhaul": self.backhaul,
            "backhaul_capacity": self.backhaul_capacity,
            "over_budget": self.over_budget,
            "error": self.error,
            "actions": [action._asdict() for action in listed],
        }
