"""Finds outputs that stay off their setpoints while the inputs that could help stand at a limit."""

from collections.abc import Callable, Iterator

import numpy as np

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig
from dapctl_transport.storage.segment import Steps

_AT_LIMIT = 0.02
"""An input this near to a limit, as a share of its range, stands at it."""
_MOSTLY = 0.9
"""The share of a spell's steps that must be at the limit. A brief move away does not end it."""
_SHORTEST, _LONGEST = 30, 400
"""Steps at a limit before anything is said, beyond the dead time; and the most that count."""
_PATIENCE = 4
"""An error is on its way out if, at its present pace, it is gone within so many times the steps at the limit…"""
_SOON = 500
"""…or within so many steps."""
_NOISES = 3.0
_NEGLIGIBLE = 0.02
"""An error below this share of the range that its output has covered is not worth a word."""


class Saturation:
    """`take` keeps the last steps, and costs little. The judging is left to `findings`."""

    def __init__(self, plant: PlantConfig) -> None:
        self._errors = np.zeros((0, plant.states))
        self._sides = np.zeros((1, plant.inputs), dtype=int)
        """For each step and input: -1 at its lower limit, 1 at its upper, or 0."""
        self._lowest, self._highest = np.full((2, plant.states), np.nan)
        self.reconfigure(plant)

    def reconfigure(self, plant: PlantConfig) -> None:
        self._plant = plant
        low, high = np.array(plant.u_min), np.array(plant.u_max)
        near = np.nan_to_num(_AT_LIMIT * (high - low), posinf=0.0)
        self._low, self._high = low + near, high - near

    def take(self, steps: Steps, errors: Array) -> None:
        sides = (steps["u"] >= self._high).astype(int) - (steps["u"] <= self._low)
        self._sides = np.vstack([self._sides, sides])[-_LONGEST:]
        self._errors = np.vstack([self._errors, errors])[-_LONGEST // 2 :]
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(steps["x"]))
        self._highest = np.fmax(self._highest, np.fmax.reduce(steps["x"]))

    def findings(self, effects: Array | None, delay: int, costly: Callable[[int, float], bool]) -> Iterator[str]:
        """`effects` are those of each input's whole range on each output, and `delay` the ticks until they show.

        `costly` says whether the cost minds this error of an output.
        """
        if not self._sides[-1].any():
            return
        there = (self._sides[::-1] == self._sides[-1]) & (self._sides[-1] != 0)
        lengths = np.arange(1, len(there) + 1)[:, None]
        spells = (lengths * (there & (there.cumsum(0) >= _MOSTLY * lengths))).max(0)
        pinned = spells >= min(_SHORTEST + delay, _MOSTLY * _LONGEST)
        for i in range(self._plant.states) if pinned.any() else ():
            if effects is None:
                j, helpless = int(spells.argmin()), pinned.all()
            else:
                j = int(np.abs(effects[i]).argmax())
                helpless = pinned[j]
            if helpless and (error := self._standing(i, spells[j])) and costly(i, error):
                yield self._words(i, j, spells[j], error)

    def _standing(self, i: int, spell: int) -> float:
        """The output's error, if over the later half of the spell that has stood out and not been going; else 0."""
        recent = self._errors[-(spell // 2) :, i]
        ticks = np.flatnonzero(np.abs(recent) < 1e100)
        if len(ticks) < 4:
            return 0.0
        errors, ticks = recent[ticks], ticks - ticks.mean()
        slope = ticks @ errors / (ticks @ ticks)
        noise = np.std(errors - slope * ticks)
        error = errors.mean() + slope * ticks[-1]
        least = max(_NOISES * noise, _NEGLIGIBLE * (self._highest[i] - self._lowest[i]))
        if min(abs(error), np.sign(error) * errors[-1]) <= least:
            return 0.0
        pace = -np.sign(error) * slope
        going = pace > _NOISES * noise / np.sqrt(ticks @ ticks) and pace * max(_PATIENCE * spell, _SOON) > abs(error)
        return 0.0 if going else float(error)

    def _words(self, i: int, j: int, spell: int, error: float) -> str:
        output, actuator = self._plant.x_signals[i], self._plant.u_signals[j]
        return (
            f"{actuator.name} is saturated: it has been at its {'upper' if self._sides[-1, j] > 0 else 'lower'} limit "
            f"for the last {spell} steps, and {output.name} is still {output.amount(float(f'{abs(error):.3g}'))} "
            f"{'above' if error > 0 else 'below'} its setpoint"
        )
