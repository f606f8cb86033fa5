"""The first test signal: each input is moved by ± its probe size, around the base policy."""

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.settings import Settings


class Probe:
    def __init__(self, settings: Settings) -> None:
        plant = settings.plant
        self._size, self._seed = settings.probe, settings.seed
        self._low, self._high = plant.u_min + self._size, plant.u_max - self._size
        self._length = settings.probe_ticks
        # Under a rate limit, a sign is held long enough to get somewhere.
        self._hold = np.clip(np.floor(self._size / plant.u_rate), 1, 4).astype(int)
        self._round, self._signs = -1, np.zeros(0)

    def action(self, tick: int, rest: Array, feedback: Array) -> Vector:
        """Around `rest`, which is moved away from the limits if the signal would not fit."""
        u: Vector = (np.clip(rest, self._low, self._high) + feedback + self._size * self.signs(tick)).tolist()
        return u

    def signs(self, tick: int) -> Array:
        current, index = divmod(tick, self._length)
        if current != self._round:
            self._round, self._signs = current, self._draw(current)
        signs: Array = self._signs[index]
        return signs

    def _draw(self, current: int) -> Array:
        """Of a few random sequences, the one whose inputs are least like each other, their own past and a constant."""
        inputs = len(self._size)
        signs = np.random.default_rng([self._seed, current]).choice([-1.0, 1.0], (16, self._length, inputs))
        signs = signs[:, np.arange(self._length)[:, None] // self._hold, np.arange(inputs)]
        columns = np.concatenate([signs[:, 1:], signs[:, :-1], np.ones_like(signs[:, 1:, :1])], axis=2)
        best: Array = signs[np.linalg.slogdet(columns.mT @ columns + np.eye(2 * inputs + 1))[1].argmax()]
        return best
