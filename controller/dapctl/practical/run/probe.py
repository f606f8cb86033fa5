"""The test signal: each input is moved by ± its probe size around the base policy, and held twice as long each time.

A dead time or a slow lag hides the effect of short pulses, so an input is tested until a model shows what it does.
"""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.learner import Observation
from dapctl.model import Model
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.settings import Settings, bracket

LONGEST = 640
"""Ticks after which an input that has shown no effect is given up."""

_SLOW_STAGE = 64
"""The tick from which the signs are held for long enough to show a slow response."""
_DITHER = 0.7
_ROOM = 1.0
"""Beside a regression's policy: the signal's size, and the most that the policy adds at first, in probe sizes."""


@dataclass(frozen=True)
class Progress:
    """How far the test signal has come."""

    tick: int
    inputs: tuple[bool, ...]
    """Those under test."""
    rest: Vector | None
    """What it is centred on. None: on the action that someone else has left the plant at."""
    round: int = 0
    """How many tests came before."""
    until: int = 0
    """The tick before which no input's test ends."""


class Probe:
    def __init__(self, settings: Settings) -> None:
        self._plant = plant = settings.plant
        self._size, self._seed, self._first = settings.probe, settings.seed, settings.probe_ticks
        self._low, self._high = plant.u_min + self._size, plant.u_max - self._size
        for j, levels in enumerate(plant.u_levels):
            if levels:
                self._low[j] = self._high[j] = sum(bracket(levels, plant.u_rest[j])) / 2
        # Under a rate limit, a sign is held long enough to get somewhere.
        self._hold = max(int(np.clip(np.floor(self._size / plant.u_rate), 1, 4).max()), *plant.u_dwell)
        self._longest = max(LONGEST, 4 * self._first * self._hold)
        self._round, self._signs = -1, np.zeros(0)
        self.progress = Progress(0, tuple((self._size > 0).tolist()), plant.u_rest)

    @property
    def running(self) -> bool:
        return any(self.progress.inputs) and self.progress.tick < self._longest

    def review(self, evident: tuple[bool, ...], settled: tuple[bool, ...]) -> None:
        """An input's test ends when its effect is evident and has settled, and resumes if it is evident no more."""
        now = self.progress
        doubtful = ~np.array(evident) | (now.inputs & ~np.array(settled)) | (now.tick < now.until)
        self.progress = replace(self.progress, inputs=tuple((doubtful & (self._size > 0)).tolist()))

    def repeat(self) -> bool:
        """Test every input again around the base policy, for as long as all tests so far. False if they are used up."""
        now, inputs = self.progress, tuple((self._size > 0).tolist())
        tick = max(now.tick, _SLOW_STAGE)
        self.progress = Progress(tick, inputs, self._plant.u_rest, now.round, 2 * tick)
        return self.running

    def restart(self) -> None:
        self.progress = Progress(0, self.progress.inputs, None, self.progress.round + 1)

    def reconsider(self) -> None:
        """Under edited settings. A first test goes on around the present `u_rest`."""
        now = self.progress
        rest = self._plant.u_rest if now.rest is not None and not now.round else now.rest
        self.progress = replace(now, inputs=tuple(((self._size > 0) & now.inputs).tolist()), rest=rest)

    def recentre(self) -> None:
        self.progress = replace(self.progress, rest=None)

    def finish(self) -> None:
        self.progress = replace(self.progress, tick=self._longest)

    def quiet(self, u: Vector, base: Vector) -> Vector:
        """The action without the test signal. Until it is trusted, the policy's `u` is not used."""
        return u if self._trusted else base

    def action(self, u: Vector, base: Vector, seen: Observation, model: Model | None, share: float) -> Vector:
        """With the signal on the inputs under test. With a `share` below 1, that is drawn back toward its rest."""
        feedback, before = np.subtract(base, self._plant.u_rest), self.progress
        rest = seen.applied - feedback if before.rest is None else np.array(before.rest)
        self.progress = now = replace(before, tick=before.tick + max(seen.elapsed, 1), rest=rest.tolist())
        if self._trusted and self._plant.has_gain:  # Half of one stabilising law and half of another need not hold.
            feedback = u - rest
        # The signal is centred away from a limit that it would not fit beside.
        signal = share * (np.clip(rest, self._low, self._high) + self._size * self._sign(now) - rest)
        if model and model.exact and not any(self._plant.u_levels):
            # A regression's policy is cautious, and worth playing early. But a dead time may still hide the response.
            room = share * _ROOM * max(1.0, (now.tick / LAGS) ** 2) * self._size
            centre = share * (np.clip(rest, self._low, self._high) - rest)
            wanted = np.clip(u - rest - feedback, centre - room, centre + room)
            dither = _DITHER * (signal - centre)
            signal = (
                np.clip(wanted, self._plant.u_min - rest + abs(dither), self._plant.u_max - rest - abs(dither)) + dither
            )
        tested: Vector = np.where(now.inputs, rest + feedback + signal, self.quiet(u, base)).tolist()
        return tested

    @property
    def _trusted(self) -> bool:
        """Some input is known, and so is each one that the base gain moves. The policy would drop that feedback."""
        tested = np.array(self.progress.inputs)
        return bool((~tested & (self._size > 0)).any() and not np.any(self._plant.gain, axis=1)[tested].any())

    def _sign(self, now: Progress) -> Array:
        if now.round != self._round:
            self._round, self._signs = now.round, self._draw(now.round)
        signs: Array = self._signs[(now.tick - 1) // self._hold % len(self._signs)]
        return signs

    def _draw(self, round: int) -> Array:
        """Random signs, then stages in which each input spends as long up as down."""
        rng, inputs = np.random.default_rng([self._seed, round]), len(self._size)
        # Of a few random sequences, the one whose inputs are least like each other, their own past and a constant.
        signs = rng.choice([-1.0, 1.0], (16, self._first, inputs))
        columns = np.concatenate([signs[:, 1:], signs[:, :-1], np.ones_like(signs[:, 1:, :1])], axis=2)
        stages = [signs[np.linalg.slogdet(columns.mT @ columns + np.eye(2 * inputs + 1))[1].argmax()]]
        patterns = np.array([[1, -1]] if inputs == 1 else [[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
        while sum(map(len, stages)) < LONGEST:
            chosen = patterns[rng.permutation(max(inputs, len(patterns)))[:inputs] % len(patterns)]
            stages.append((chosen.T * rng.choice([-1.0, 1.0], inputs)).repeat(2 ** len(stages), axis=0))
        return np.vstack(stages)
