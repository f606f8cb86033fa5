"""Whether a log shows what each input does. A good fit does not prove it: any gain fits a constant input."""

from dataclasses import dataclass
from enum import Enum
from typing import Self

import numpy as np
from scipy.special import fdtrc

from dapctl.arrays import Array
from dapctl_transport.gaps import latest, window_starts
from dapctl_transport.priming.logs import Recording

_OWN_SHARE = 0.02
"""An input needs this share of its movement to be its own, explained by no other signal."""
_CHANCE = 1e-3
"""An effect counts as seen if noise alone would show it this seldom."""
_STRIDES = 1, 4, 16, 64
"""A slow effect is lost in the noise of single ticks, but shows in the means of so many."""
_CHUNK = 10_000
_BY_LAW = 0.9
"""The share of an input's moves that a PI law must explain, where rounding, noise or timing hide the rest."""
_BESIDE_LAW = 0.3
"""An input with this share of its spread unforeseen from tick to tick carries a test signal, whatever else moves it."""
_FEWEST_MOVES = 24


class Fault(Enum):
    CONSTANT = "never changes"
    IN_STEP = "moves only in step with the other inputs, so their effects cannot be told apart"
    FEEDBACK = "is feedback of the state, so its effect cannot be told from the plant's own motion"
    FAINT = "moves too little or too seldom for its effect to stand out from the noise"


def faults(recording: Recording, lags: int) -> list[Fault | None]:
    """What the log alone, without a model, says against each input."""
    xs, us = _standard(latest(recording.xs)), _standard(recording.us)
    past = max(lags, 2)  # Enough to tell a PI controller, whose move follows from the last two readings.
    rows = [_Rows.of(_means(xs, n), _means(us, n), past if n == 1 else 3) for n in _STRIDES]
    ample = [one for one in rows if one.ample]
    found: list[Fault | None] = []
    for i in range(us.shape[1]):
        if not np.nanmax(np.abs(us[:, i])):
            found.append(Fault.CONSTANT)
        elif not rows[0].ample:
            found.append(None)
        elif rows[0].own_share(i) < _BESIDE_LAW and any(_follows_pi(us[:, i], x) for x in xs.T):
            found.append(Fault.FEEDBACK)
        else:
            faint = min(one.chance(i) for one in ample) * len(ample) > _CHANCE
            found.append(rows[0].dependence(i) or (Fault.FAINT if faint else None))
    return found


def _follows_pi(u: Array, x: Array) -> bool:
    """Whether Δu = p Δx + i (x − setpoint) for one setpoint, in the means of some number of ticks.

    A plant read backward looks much the same. But there the input leads, so that p and i differ in sign, or it leaps.
    """
    if np.nanmax(np.abs(np.diff(u))) > (np.nanmax(u) - np.nanmin(u)) / 2:
        return False
    for stride in _STRIDES:
        inputs, states = _means(np.c_[u, x], stride).T
        table = np.c_[np.diff(inputs), np.diff(states), states[1:] + states[:-1]]
        if len(table := table[np.isfinite(table.sum(1))]) < _FEWEST_MOVES:
            break
        moves, terms = np.hsplit(table - table.mean(0), [1])
        left, without_integral = _unexplained(moves, terms), _unexplained(moves, terms[:, :1])
        if left < (1 - _BY_LAW) * np.sum(moves**2) and 2 * left < without_integral:
            proportional, integral = np.linalg.lstsq(terms, moves, rcond=None)[0][:, 0]
            # A controller that acts a little late seems to have less than no proportional action.
            if (proportional + 4 * integral) * integral > 0:
                return True
    return False


@dataclass(frozen=True)
class _Rows:
    """A few rows with the second moments, about their means, of `count` rows of past and following signals."""

    states: Array
    actions: Array
    """Indexed [row, lag, input]."""
    following: Array
    count: int

    @classmethod
    def of(cls, xs: Array, us: Array, past: int) -> Self:
        dx, du = xs.shape[1], us.shape[1]
        now = past - 1 + window_starts(np.hstack([xs, us]), past + 1)
        root = np.zeros((0, 1 + past * (dx + du) + dx))
        for start in range(0, len(now), _CHUNK):
            t = now[start : start + _CHUNK]
            lagged = t[:, None] - np.arange(past)
            block = np.c_[np.ones(len(t)), xs[lagged].reshape(len(t), -1), us[lagged].reshape(len(t), -1), xs[t + 1]]
            root = np.asarray(np.linalg.qr(np.vstack([root, block]), mode="r"))
        states, actions, following = np.hsplit(root[1:, 1:], [past * dx, past * (dx + du)])
        return cls(states, actions.reshape(len(actions), past, du), following, len(now))

    @property
    def ample(self) -> bool:
        return bool(self.count > 2 * (self.states.shape[1] + self.actions.shape[1] * self.actions.shape[2]))

    def dependence(self, i: int) -> Fault | None:
        u, move, rest = self.actions[:, 0, i], self.actions[:, 0, i] - self.actions[:, 1, i], self._rest(i)
        if min(u @ u, move @ move) < 1e-20 * self.count:  # It changes only where nothing is learned.
            return Fault.FAINT
        if _unexplained(u, np.delete(self.actions[:, 0], i, axis=1)) <= _OWN_SHARE**2 * (u @ u):
            return Fault.IN_STEP
        # The states give away the level of an input that is held for long. Only under feedback do they foretell it.
        level = _unexplained(u, rest) <= min(_OWN_SHARE**2 * (u @ u), 0.75 * (move @ move))
        return Fault.FEEDBACK if level or _unexplained(move, rest) <= _OWN_SHARE**2 * (move @ move) else None

    def own_share(self, i: int) -> float:
        u = self.actions[:, 0, i]
        return float(
            np.sqrt(_unexplained(u, np.hstack([self._rest(i), self.actions[:, 1:, i]])) / max(float(u @ u), 1e-300))
        )

    def chance(self, i: int) -> float:
        """That noise alone would show the input's effect: an F test on the state that shows most."""
        own, rest = self.actions[:, :, i], self._rest(i)
        without, with_it = _unexplained(self.following, rest), _unexplained(self.following, np.hstack([rest, own]))
        added, freedom = own.shape[1], self.count - rest.shape[1] - own.shape[1] - 1
        ratio = (without - with_it) / added / (np.maximum(with_it, 1e-24 * self.count) / freedom)
        return float(fdtrc(added, freedom, max(ratio.max(), 0.0)) * len(ratio))

    def _rest(self, i: int) -> Array:
        return np.hstack([self.states, np.delete(self.actions, i, axis=2).reshape(len(self.states), -1)])


def _means(signals: Array, ticks: int) -> Array:
    means: Array = signals[: len(signals) // ticks * ticks].reshape(-1, ticks, signals.shape[1]).mean(1)
    return means


def _standard(signals: Array) -> Array:
    """Each column over its spread, about its mean; exactly 0 for a constant one."""
    mean, spread = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
    standard: Array = (signals - mean) / np.where(spread > 1e-10 * np.abs(mean), spread, np.inf)
    return standard


def _unexplained(target: Array, regressors: Array) -> Array:
    """The sum of squares of `target` that a linear fit leaves."""
    squares: Array = np.sum((target - regressors @ np.linalg.lstsq(regressors, target, rcond=1e-10)[0]) ** 2, axis=0)
    return squares
