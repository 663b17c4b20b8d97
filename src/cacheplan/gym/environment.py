"""A problem as a Gymnasium environment: one step a slot, with requests revealed as they arrive."""

import os
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cacheplan.base import InputError, Longs, did_you_mean, fork_guarded, warn_of_input
from cacheplan.folders import read_problem
from cacheplan.gym.kernels.observation import LARGEST, fill_grids
from cacheplan.model import LimitsAndPrices, Problem, plan_frame
from cacheplan.online import NEVER, Episode
from cacheplan.studies import PRESETS, Shape, generate, with_new_demand

KEEP, FETCH, DROP = range(3)
_DEADLINES = 3  # this slot, the next, and any later one
_MOST_PAIRS = 20_000_000  # of cell and content; an observation takes 28 bytes for each

Observation = dict[str, NDArray[np.float32]]


class CachingEnv(gymnasium.Env[dict[str, Any], NDArray[np.int64]]):
    """A Gymnasium environment in which an agent decides what each cell keeps, fetches and drops.

    One step is one slot, and requests are shown only as they arrive. The rewards of an episode
    add up to minus the cost of its plan.

    Args:
        problem: A `Problem`, the folder of one, or the name of a preset of `generate`. A preset
            keeps its cells and contents, and gets new requests at each reset. The attribute
            `problem` is that of the present episode.
        render_mode: Ignored. It is accepted because training libraries pass it.

    Raises:
        InputError: The problem cannot be read, or has over 20 million pairs of cell and content.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("cacheplan.gym:Caching-v0", problem="paper3")
        >>> env.action_space.shape  # 3 cells times 100 contents
        (300,)
    """

    @fork_guarded
    def __init__(
        self, problem: Problem | str | os.PathLike[str] = "paper3", render_mode: str | None = None
    ) -> None:
        # Training libraries pass a mode to every environment, and `gymnasium.make` warns of it.
        del render_mode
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
        self._size = self.problem.arrays.size
        self._size_or_one = np.where(self._size > 0, self._size, 1)  # Size 0 saves nothing.
        # No larger capacity could be used, and an infinite one would swamp a learner's inputs.
        most = min(self._size.sum(), LARGEST)
        self._highest_limits = np.array([[most], [most], [LARGEST], [LARGEST]])

        def amounts(*shape: int) -> spaces.Box:
            return spaces.Box(0, LARGEST, shape)

        self.action_space = spaces.MultiDiscrete(np.full(cells * contents, 3))
        self.observation_space = spaces.Dict(
            {
                "slots_left": spaces.Box(0, self.problem.slots, (1,)),
                "size": amounts(contents),
                "age": spaces.Box(NEVER, LARGEST, self._grid),
                "waiting": amounts(_DEADLINES, cells, contents),
                "saving": amounts(_DEADLINES, cells, contents),
                **{name: amounts(cells) for name in LimitsAndPrices._fields},
            }
        )

    @fork_guarded
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, and show the requests of slot 0.

        Args:
            seed: The number that fixes the requests that a preset draws.
            options: Not used. Giving any brings a warning.

        Returns:
            The first observation, and an empty dict. An observation is a dict of arrays, such as
            `age` by cell and content, and `waiting` by deadline, cell and content.

        Example:
            >>> from cacheplan.gym import CachingEnv
            >>> observation, info = CachingEnv("paper3").reset(seed=1)
            >>> observation["age"].shape
            (3, 100)
        """
        super().reset(seed=seed)
        if options:
            warn_of_input("the options of reset have no effect; give the problem to gymnasium.make")
        if self._shape:
            self.problem = with_new_demand(self.problem, self._shape, self.np_random)
        self._episode = Episode(self.problem)
        self._episode.begin_slot()
        return self._observe(self._episode), {}

    def step(
        self, action: NDArray[np.int64]
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Carry out an action, and move on to the next slot.

        Drops come first. Fetches follow, those that save the most for each unit of size first,
        and one that does not fit is skipped.

        Args:
            action: A number for each cell and content, at `cell * contents + content`. 0 keeps
                what is there, 1 fetches and 2 drops.

        Returns:
            Gymnasium's `(observation, reward, terminated, truncated, info)`. After the last slot,
            `info["plan"]` is the plan that the agent made.

        Raises:
            InputError: The action has another length, or another number than 0, 1 or 2.
            gymnasium.error.ResetNeeded: No episode is running.

        Example:
            >>> from cacheplan.gym import CachingEnv
            >>> env = CachingEnv("paper3")
            >>> observation, info = env.reset(seed=1)
            >>> is_due = observation["waiting"][0] > 0
            >>> observation, reward, terminated, _, info = env.step(is_due.ravel().astype(int))
            >>> reward < 0, terminated
            (True, False)
        """
        episode = self._episode
        if episode is None:
            raise gymnasium.error.ResetNeeded("no episode is running; call reset")
        reward = -episode.end_slot(*self._orders(action))
        if episode.slot < self.problem.slots:
            episode.begin_slot()
            return self._observe(episode), reward, False, False, {}
        self._episode, info = None, {"plan": plan_frame(self.problem, episode.stays())}
        return self._observe(episode), reward, True, False, info

    def _orders(self, action: NDArray[np.int64]) -> tuple[Longs, Longs]:
        """The positions to fetch, in the order in which to try them, and those to drop."""
        action, pairs = np.asarray(action), self._density.size
        flat = action.ravel()
        [fetch], [drop] = (flat == FETCH).nonzero(), (flat == DROP).nonzero()
        understood = len(fetch) + len(drop) + np.count_nonzero(flat == KEEP)
        if understood != pairs or action.shape not in ((pairs,), self._grid):
            raise InputError(
                f"an action has one number for each of {pairs:,} pairs of cell and content: "
                "0 to keep, 1 to fetch or 2 to drop"
            )
        return fetch[(-self._density[fetch]).argsort(kind="stable")], drop

    def _observe(self, episode: Episode) -> Observation:
        age, total_saving = np.empty(self._grid, np.float32), np.zeros(self._grid)
        age.fill(NEVER)
        waiting, saving = np.zeros((2, _DEADLINES, *self._grid), np.float32)
        areas = episode.arrays.area_start, episode.arrays.area_cells
        state = episode.copies, episode.waiting, *areas, episode.slot
        fill_grids(*state, age, waiting, saving, total_saving)
        self._density = (total_saving / self._size_or_one).ravel()
        limits = np.minimum(episode.limits, self._highest_limits).astype(np.float32)
        return {
            "slots_left": np.array([self.problem.slots - episode.slot], np.float32),
            "size": self._size.astype(np.float32),
            "age": age,
            "waiting": waiting,
            "saving": saving,
            **dict(zip(LimitsAndPrices._fields, limits, strict=True)),
        }


def _given_problem(problem: object) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str | os.PathLike) and Path(problem).exists():
        return read_problem(problem)
    raise InputError(
        f"problem is {problem!r:.80}{did_you_mean(str(problem), PRESETS)}; give a Problem, "
        f"its folder, or one of {', '.join(PRESETS)}"
    )
