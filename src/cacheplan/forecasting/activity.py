"""How busy each area will be: a blend of simple guesses, weighted by how well each has done."""

from collections import deque

import numpy as np

from cacheplan.base import DAY, Floats, Longs

LEADS = 12  # each has its own blend; later slots use the last one's
_DAYS_KEPT = 28
_RECENT = 0.6 ** np.arange(5, -1, -1)  # weights of the last six slots
# In the order of `_guesses`. They count for a few slots' worth of evidence.
_FIRST_BLEND = np.array([0.15, 0.2, 0.15, 0.05, 0.1, 0.1, 0.05, 0.1, 0.1])
_FIRST_BLEND_SLOTS = 5
_TINY = 1e-12


def half_lives(slot_seconds: float) -> Floats:
    """The half-lives, in slots, of the four fading counts: from a slot or two up to ten days."""
    return np.geomspace(1.5, max(10 * DAY / slot_seconds, 24), 4)


class Activity:
    """Forecasts the total demand in each area, from its recent level and its daily rhythm."""

    def __init__(self, slot_seconds: float) -> None:
        self._day = DAY / slot_seconds
        self._fade = 0.5 ** (1 / half_lives(slot_seconds))
        self._past = np.zeros((0, 0))  # by slot and area
        self._sums = np.zeros((4, 0))  # fading, by memory and area
        self._slots = np.zeros(4)
        self._pending: deque[Floats] = deque(maxlen=LEADS)  # guesses, latest first
        self._gram = np.zeros((LEADS, len(_FIRST_BLEND), len(_FIRST_BLEND)))
        self._moment = np.zeros((LEADS, len(_FIRST_BLEND)))
        self._blend = np.tile(_FIRST_BLEND, (LEADS, 1))

    def observe(self, level: Floats) -> None:
        """Add a slot. `level` is by area, and grows longer as new areas appear."""
        self._learn(level)
        widen = (0, 0), (0, len(level) - self._past.shape[1])
        kept = max(round(_DAYS_KEPT * self._day), len(_RECENT)) + 2
        self._past = np.vstack([np.pad(self._past[-kept:], widen), level])
        self._sums = np.pad(self._sums, widen) * self._fade[:, None] + level
        self._slots = self._slots * self._fade + 1
        self._pending.appendleft(self._guesses(LEADS))

    def forecast(self, slots: int) -> Floats:
        """The expected level in each area, by slot from the next one, then by area."""
        guesses = self._pending[0][:slots] if slots <= LEADS else self._guesses(slots)
        blend = self._blend[np.minimum(np.arange(slots), LEADS - 1)]
        return np.asarray(np.einsum("sag,sg->sa", guesses, blend))

    def _learn(self, level: Floats) -> None:
        """Refit the blend by least squares without negative weights, in multiplicative updates."""
        self._gram *= self._fade[-1]
        self._moment *= self._fade[-1]
        for lead, guesses in enumerate(self._pending):
            made = guesses[lead]
            self._gram[lead] += made.T @ made
            self._moment[lead] += made.T @ level[: len(made)]
        if not self._pending:
            return
        pull = self._gram[0].diagonal().mean() * _FIRST_BLEND_SLOTS / self._slots[-1] + _TINY
        for _ in range(10):
            fitted = np.einsum("lgh,lh->lg", self._gram, self._blend) + pull * self._blend
            self._blend *= (self._moment + pull * _FIRST_BLEND) / fitted

    def _guesses(self, slots: int) -> Floats:
        """Each simple guess at the coming levels, by slot, area and guess."""
        mean = self._sums / self._slots[:, None]
        latest, usual = mean[0], mean[-1]
        share = (mean + 1e-3 * usual) / ((mean + 1e-3 * usual).sum(1, keepdims=True) + _TINY)
        leads = np.arange(-len(_RECENT), slots)
        daily = self._rhythm(leads, self._day, 0.9, usual)
        weekly = self._rhythm(leads, 7 * self._day, 0.7, daily)

        past = self._past[-len(_RECENT) :].sum(1)
        steady = 0.3 * usual.sum() + _TINY
        expected = _RECENT[-len(past) :] @ daily[len(_RECENT) - len(past) : len(_RECENT)].sum(1)
        surprise = (_RECENT[-len(past) :] @ past + steady) / (expected + steady)
        daily, weekly = daily[len(_RECENT) :], weekly[len(_RECENT) :]
        all_daily, all_weekly = daily.sum(1, keepdims=True), weekly.sum(1, keepdims=True)
        guesses = (
            all_daily * share[-1],
            all_weekly * share[-1],
            all_daily * surprise * share[-1],
            all_daily * surprise * share[0],
            all_daily * share[-2],
            latest,
            usual,
            daily,
            weekly,
        )
        return np.stack(np.broadcast_arrays(*guesses), axis=2)

    def _rhythm(self, leads: Longs, period: float, keep: float, otherwise: Floats) -> Floats:
        """The mean level whole periods before each lead, slightly blurred in time."""
        now, areas = self._past.shape
        total, weight = np.zeros((len(leads), areas)), np.zeros((len(leads), 1))
        periods = int((now + leads[-1]) / period) if period >= 2 else 0
        for back in range(1, periods + 1):
            then = now + leads - round(back * period)
            seen = (then >= 0) & (then < now)
            near = self._past[np.clip(then[seen, None] + [-1, 0, 1], 0, now - 1)]
            total[seen] += keep**back * np.einsum("sna,n->sa", near, [0.15, 0.7, 0.15])
            weight[seen] += keep**back
        return np.where(weight > 0, total / np.maximum(weight, 1e-300), otherwise)
