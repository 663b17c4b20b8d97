"""What one cell should hold in one slot, and the outcome of bringing it there."""

import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

from cacheplan.base import SlotClock
from cacheplan.edge.connection import ControlError, Reason
from cacheplan.edge.keys import Key, UnusableName, key_of
from cacheplan.model import CAPACITY_TOLERANCE

_MOST_NAMED = 3


class Stamp(NamedTuple):
    """Stored with each copy: the plan and slot that fetched it, and when."""

    plan: str
    slot: int
    time: float

    @property
    def text(self) -> str:
        return f"{self.plan} {self.slot} {self.time!r}"

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        match = re.fullmatch(r"(\w+) (\d+) (\d+\.\d+)", text or "")
        return cls(match[1], int(match[2]), float(match[3])) if match else None


class Copy(NamedTuple):
    content: str
    size: float
    fetch_slot: int


@dataclass(frozen=True)
class Target:
    """The copies that one cell should hold in one slot."""

    cell: str
    slot: int
    copies: dict[Key, Copy]
    unusable: dict[str, str]  # why each content that has no key has none
    backhaul_capacity: float
    plan: str
    live: SlotClock | None  # given when the clock is in this slot
    before: Callable[[], dict[Key, Copy]]  # what a server that kept up holds as the slot starts

    def fetched_since(self, stamp: Stamp, slot: int) -> bool:
        if stamp.plan == self.plan and slot <= stamp.slot <= self.slot:
            return True
        return self.live is not None and stamp.time >= self.live.start_of(slot)

    def accepts(self, copy: Copy, stamp: Stamp) -> bool:
        """Whether the copy with `stamp` is as fresh as the plan counts on."""
        # Off the clock, another plan's slots say nothing of age: the problem's word stands.
        trusted = copy.fetch_slot < 0 and stamp.plan != self.plan and self.live is None
        return trusted or self.fetched_since(stamp, copy.fetch_slot)


def by_key(named: Iterable[Copy], site: Key) -> tuple[dict[Key, Copy], dict[str, str]]:
    """Index copies by their keys. Also returns why each name that has no key has none."""
    copies: dict[Key, Copy] = {}
    unusable: dict[str, str] = {}
    for copy in named:
        try:
            key = key_of(copy.content, site)
        except UnusableName as error:
            unusable[copy.content] = str(error)
            continue
        # Names that share a URL share a copy, as fresh as the most demanding one asks.
        if key not in copies or copies[key].fetch_slot < copy.fetch_slot:
            copies[key] = copy
    return copies, unusable


class Action(NamedTuple):
    action: Literal["drop", "fetch", "refresh"]
    content: str
    repair: bool = False  # a fetch that the plan does not make in this slot
    error: str | None = None


@dataclass
class Outcome:
    """What bringing one cell to one slot did."""

    cell: str
    slot: int
    backhaul_capacity: float
    backhaul: float = 0.0  # in the problem's sizes, with what earlier runs fetched in this slot
    kept: int = 0
    actions: list[Action] = field(default_factory=list)
    error: str | None = None  # of the cell as a whole
    warnings: list[str] = field(default_factory=list)
    reasons: dict[str, Reason] = field(default_factory=dict)  # by the text of an error

    def record(
        self,
        target: Target,
        drops: Iterable[Key],
        fetches: Sequence[Key],
        replaced: Container[Key],
        errors: Mapping[Key, ControlError],
    ) -> None:
        """List the actions. A fetch is a refresh if its key is among the `replaced`."""
        why = {key: str(error) for key, error in errors.items()}
        self.reasons = {str(error): error.reason for error in errors.values()}
        self.kept = len(target.copies) - len(fetches)
        self.actions = [Action("drop", key.url, error=why.get(key)) for key in drops]
        self.actions += [
            Action(
                "refresh" if key in replaced else "fetch",
                target.copies[key].content,
                repair=target.copies[key].fetch_slot != target.slot,
                error=why.get(key),
            )
            for key in fetches
        ]
        self.actions += [Action("fetch", name, error=why) for name, why in target.unusable.items()]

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
    before, copies = target.before(), target.copies
    fetches = [key for key, copy in copies.items() if copy.fetch_slot == target.slot]
    outcome = Outcome(target.cell, target.slot, target.backhaul_capacity)
    outcome.record(target, [key for key in before if key not in copies], fetches, before, {})
    outcome.backhaul = sum((copies[key].size for key in fetches), 0.0)
    return outcome
