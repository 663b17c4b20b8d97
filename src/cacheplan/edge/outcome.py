"""What bringing one cell to one slot did."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from cacheplan.edge.target import Target
from cacheplan.model import CAPACITY_TOLERANCE

_MOST_NAMED = 3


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
    warnings: list[str] = field(default_factory=list)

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

    def errors(self) -> list[str]:
        """One line for each cause of failure, however many actions it failed."""
        by_cause: dict[str | None, list[Action]] = {self.error: []} if self.error else {}
        for action in self.failures:
            by_cause.setdefault(action.error, []).append(action)
        return [f"{_cannot(actions)}{cause}" for cause, actions in by_cause.items()]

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
            "warnings": self.warnings,
            "actions": [action._asdict() for action in listed],
        }


def _cannot(actions: list[Action]) -> str:
    named = ", ".join(f"{action.action} {action.content!r}" for action in actions[:_MOST_NAMED])
    more = f" and {len(actions) - _MOST_NAMED:,} more" if len(actions) > _MOST_NAMED else ""
    return f"cannot {named}{more}: " if actions else ""


def expected_outcome(target: Target) -> Outcome:
    """What the slot would take on a server that had kept up so far."""
    before = target.before()
    outcome = Outcome(target.cell, target.slot, target.backhaul_capacity)
    outcome.actions = [Action("drop", key.url) for key in before if key not in target.copies]
    for key, copy in target.copies.items():
        if copy.fetch_slot == target.slot:
            outcome.actions.append(Action("refresh" if key in before else "fetch", copy.content))
            outcome.backhaul += copy.size
        else:
            outcome.kept += 1
    outcome.actions += unusable(target)
    return outcome


def unusable(target: Target) -> list[Action]:
    return [Action("fetch", content, error=why) for content, why in target.unusable.items()]
