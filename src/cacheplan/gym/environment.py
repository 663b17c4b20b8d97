"""A problem as a Gymnasium environment: one step a slot, with requests revealed as they arrive."""

import os
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cacheplan.base import Floats, InputError, did_you_mean, refuse_after_fork
from cacheplan.folders import read_problem
from cacheplan.model import LimitsAndPrices, Problem, evaluate_stays, plan_frame
from cacheplan.online import NEVER, Episode, Orders
from cacheplan.studies import PRESETS, Shape, generate, with_new_demand

KEEP, FETCH, DROP = range(3)
_DEADLINES = 3  # this slot, the next, and any later one
_MOST_PAIRS = 20_000_000  # of cell and content; an observation takes 28 bytes for each
_LARGEST = float(np.finfo(np.float32).max)

Observation = dict[str, NDArray[np.float32]]


class CachingEnv(gymnasium.Env[dict[str, Any], NDArray[np.int64]]):
    """Decide what each cell keeps, fetches and drops. Rewards add up to minus the plan's cost.

    `problem` is a `Problem`, a problem folder, or the name of a preset of `generate`. A preset
    keeps its cells and contents, and gets new requests at each reset. The attribute `problem` is
    that of the present episode.
    """

    def __init__(self, problem: Problem | str | os.PathLike[str] = "paper3") -> None:
        refuse_after_fork()
        self._shape: Shape | None = PRESETS.get(problem) if isinstance(problem, str) else None
        self.problem = generate(self._shape) if self._shape else _given_problem(problem)
        self._episode: Episode | None = None
        cells, contents = len(self.problem.arrays.cell_names), len(self.problem.arrays.size)
        if not 0 < cells * contents <= _MOST_PAIRS:
            raise InputError(
                f"the problem has {cells * contents:,} pairs of cell and content, and the "
                f"environment takes 1 to {_MOST_PAIRS:,}; write a Policy for it instead"
            )
        self._grid = cells, contents

        def amounts(*shape: int) -> spaces.Box:
            return spaces.Box(0, _LARGEST, shape)

        self.action_space = spaces.MultiDiscrete(np.full(cells * contents, 3))
        self.observation_space = spaces.Dict(
            {
                "slots_left": spaces.Box(0, self.problem.slots, (1,)),
                "size": amounts(contents),
                "age": spaces.Box(NEVER, _LARGEST, self._grid),
                "waiting": amounts(_DEADLINES, cells, contents),
                "saving": amounts(_DEADLINES, cells, contents),
                **{name: amounts(cells) for name in LimitsAndPrices._fields},
            }
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, and show the requests of slot 0."""
        refuse_after_fork()
        super().reset(seed=seed)
        if self._shape:
            self.problem = with_new_demand(self.problem, self._shape, self.np_random)
        self._episode = Episode(self.problem)
        self._episode.begin_slot()
        return self._observe(self._episode), {}

    def step(
        self, action: NDArray[np.int64]
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Carry out `action`: 0 keeps, 1 fetches and 2 drops, at `cell * contents + content`.

        Drops come first. Fetches follow by falling saving for each unit of size, and one that
        does not fit is skipped. The last `info` holds the `plan`.
        """
        episode = self._episode
        if episode is None:
            raise gymnasium.error.ResetNeeded("no episode is running; call reset")
        reward = -episode.end_slot(self._orders(episode, action))
        if episode.slot < self.problem.slots:
            episode.begin_slot()
            return self._observe(episode), reward, False, False, {}
        self._episode, stays = None, episode.stays()
        cost = evaluate_stays(self.problem, stays).cost
        info = {"plan": plan_frame(self.problem, stays), "cost": cost}
        return self._observe(episode), reward, True, False, info

    def _orders(self, episode: Episode, action: NDArray[np.int64]) -> Orders:
        (cells, contents), action = self._grid, np.ravel(action)
        [fetched], dropped = (action == FETCH).nonzero(), action == DROP
        understood = len(fetched) + np.count_nonzero(dropped) + np.count_nonzero(action == KEEP)
        if not len(action) == understood == cells * contents:
            raise InputError(
                f"an action has one number for each of {cells * contents:,} pairs of cell and "
                "content: 0 to keep, 1 to fetch or 2 to drop"
            )
        density = self._saving[fetched] / episode.arrays.size[fetched % contents]
        fetched = fetched[(-density).argsort(kind="stable")]
        held = episode.held
        return Orders(
            fetch=np.array(np.divmod(fetched, contents)).T,
            expire=held.where(dropped[held.cell * contents + held.content]),
        )

    def _observe(self, episode: Episode) -> Observation:
        (cells, contents), waiting, held = self._grid, episode.waiting, episode.held
        age = np.full(self._grid, NEVER, np.float32)
        age[held.cell, held.content] = held.age
        request, cell = episode.arrays.candidates(waiting.area)
        urgency = np.minimum(waiting.deadline - episode.slot, _DEADLINES - 1)
        place = (urgency[request] * cells + cell) * contents + waiting.content[request]

        def summed(amount: Floats) -> Floats:
            total = np.bincount(place, amount[request], _DEADLINES * cells * contents)
            return total.reshape(_DEADLINES, cells, contents).astype(np.float64, copy=False)

        saving = summed(waiting.count * waiting.saving)
        self._saving = saving.sum(axis=0).ravel()
        amounts = {
            "slots_left": np.array([self.problem.slots - episode.slot]),
            "size": episode.arrays.size,
            "waiting": summed(waiting.count),
            "saving": saving,
            **episode.limits._asdict(),
        }
        shown = {name: np.minimum(v, _LARGEST).astype(np.float32) for name, v in amounts.items()}
        return shown | {"age": age}


def _given_problem(problem: object) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str | os.PathLike) and Path(problem).exists():
        return read_problem(problem)
    raise InputError(
        f"problem is {problem!r:.80}{did_you_mean(str(problem), PRESETS)}; give a Problem, "
        f"its folder, or one of {', '.join(PRESETS)}"
    )
