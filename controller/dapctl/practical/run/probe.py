"""The test signal: each input is moved by ± its probe size, and held twice as long each time.

An input is tested while the models that the data allow disagree about it. The first test is played around the base
policy. After a change of the plant a test rides on the policy's own action, and only while the loop is losing more than
the test costs. A move that would do harm is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Mask, Vector
from dapctl.loop.learner import Observation
from dapctl.model import Model
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.settings import Settings, bracket

LONGEST = 640
"""Ticks after which an input that has shown no effect is given up."""

_WORSE = 12.0
"""Standard deviations of a tick's noise."""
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
    """What it is centred on. None: on the next action, which someone else or the policy has chosen."""
    round: int = 0
    """How many changes of the plant came before."""
    errors: Vector | None = None
    """Of the outputs, when the first test began."""


@dataclass(frozen=True)
class Doubts:
    """For each input."""

    evident: tuple[bool, ...]
    """Its effect stands out from the noise."""
    settled: tuple[bool, ...]
    """The fit before gave the same response to it."""
    costly: tuple[bool, ...]
    """The loop is losing more than a test of it would cost."""


@dataclass(frozen=True)
class Situation:
    """What decides whether a move would do harm, in the plant's units."""

    effects: Array
    """Of each input on each output, as far as that is known, (states, inputs). Only the signs may be."""
    errors: Array
    """The slope of the distance from the setpoint in each output."""
    distances: Array
    """To each floor and ceiling, (2, states)."""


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
        self._relays = np.array([bool(levels) for levels in plant.u_levels])
        self._round, self._signs = -1, np.zeros(0)
        self._each = np.array([self._size, self._low, self._high, plant.u_min, plant.u_max]).T.tolist()
        """As plain numbers: numpy is slow on a few inputs, and the loops of a site all test at once."""
        ends = zip(plant.u_rest, plant.u_min, plant.u_max, strict=True)
        self._one_way = all(rest in limits for rest, *limits in ends) and not (plant.has_gain or any(plant.u_levels))
        self.progress = Progress(0, tuple((self._size > 0).tolist()), plant.u_rest)

    @property
    def running(self) -> bool:
        return any(self.progress.inputs) and self.progress.tick < self._longest

    def review(self, doubts: Doubts) -> None:
        """An input's test ends when its effect is evident and has settled, and resumes if it is evident no more."""
        now = self.progress
        doubtful = ~np.array(doubts.evident) | (now.inputs & ~np.array(doubts.settled))
        if now.round:  # A relay's own switching is test enough.
            doubtful &= (np.array(doubts.costly) | (now.tick < self._first)) & ~self._relays
        self.progress = replace(now, inputs=tuple((doubtful & (self._size > 0)).tolist()))

    def restart(self) -> None:
        """After a change of the plant. A first test that is under way just goes on."""
        if self.progress.round or not self.running:
            self.progress = Progress(0, (False,) * len(self._size), None, self.progress.round + 1)

    def let_go(self, applied: Vector) -> bool:
        """Test the inputs that are at a limit, if there are any."""
        plant = self._plant
        room = np.minimum(np.subtract(applied, plant.u_min), np.subtract(plant.u_max, applied))
        if (pinned := (room < self._size / 2) & ~self._relays).any():
            self.progress = Progress(0, tuple(pinned.tolist()), None, self.progress.round + 1)
        return self.running

    def reconsider(self) -> None:
        """Under edited settings. A first test goes on around the present `u_rest`."""
        now = self.progress
        rest = self._plant.u_rest if now.rest is not None and not now.round else now.rest
        self.progress = replace(now, inputs=tuple(((self._size > 0) & now.inputs).tolist()), rest=rest)

    def recentre(self) -> None:
        self.progress = replace(self.progress, rest=None)

    def finish(self) -> None:
        self.progress = replace(self.progress, tick=self._longest)

    def overshoots(self, x: Vector, setpoint: Vector, model: Model | None) -> bool:
        """Whether a first test has clearly made matters worse, with inputs that can push only one way."""
        now = self.progress
        if now.round or not self._one_way:
            return False
        errors = np.nan_to_num(np.subtract(x, setpoint))
        if now.errors is None or model is None:
            self.progress = replace(now, errors=now.errors or errors.tolist())
            return False
        noise = model.scale[: len(errors)] * np.sqrt(np.diag(model.quiet.process) + model.quiet.sensor)
        return bool((np.abs(errors) - np.maximum(np.sign(errors) * now.errors, 0.0) > _WORSE * noise).any())

    def quiet(self, u: Vector, base: Vector) -> Vector:
        """The action without the test signal. Until it is trusted, the policy's `u` is not used."""
        return u if self._trusted else base

    def action(
        self,
        u: Vector,
        base: Vector,
        seen: Observation,
        model: Model | None,
        share: float,
        now: Callable[[], Situation],
        *,
        bounded: bool,
    ) -> Vector:
        """With the signal on the inputs under test. A `share` below 1 draws a first test back toward its rest.

        `bounded` says that some output has a floor or a ceiling.
        """
        before = self.progress
        tick, rest = before.tick + max(seen.elapsed, 1), before.rest
        signs = self._sign(before.round, tick)
        if before.round:
            centre = [min(max(value, u_min), u_max) for value, (*_, u_min, u_max) in zip(u, self._each, strict=True)]
            signal = (self._size * signs).tolist()
            # Where other inputs are in control, a policy would leave this one wherever the signal had taken it.
            if not all(before.inputs):
                centre = rest = centre if rest is None else rest
        else:
            rest, centre, signal = self._first_test(u, base, seen, model, share, tick, signs)
        self.progress = Progress(tick, before.inputs, rest, before.round, before.errors)
        places = zip(centre, self._each, strict=True)
        if bounded or any(min(at - u_min, u_max - at) < size / 2 for at, (size, _, _, u_min, u_max) in places):
            signal = (signal * ~self._harmful(np.array(centre), np.array(signal), base, now())).tolist()
        others = base if all(before.inputs) else self.quiet(u, base)
        each = zip(before.inputs, centre, signal, others, strict=True)
        return [at + move if tested else other for tested, at, move, other in each]

    def _first_test(
        self, u: Vector, base: Vector, seen: Observation, model: Model | None, share: float, tick: int, signs: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The rest, the centre and the signal."""
        plant, before = self._plant, self.progress.rest
        steered = self._trusted and plant.has_gain  # Half of one stabilising law and half of another need not hold.
        # A regression's policy is cautious, and worth playing early. But a dead time may still hide the response.
        early = model and model.exact and not any(plant.u_levels)
        rests, centres, signals = [], [], []
        for j, (size, low, high, u_min, u_max) in enumerate(self._each):
            feedback = base[j] - plant.u_rest[j]
            rest = seen.applied[j] - feedback if before is None else before[j]
            if steered:
                feedback = u[j] - rest
            # The signal is centred away from a limit that it would not fit beside.
            inward, signal = share * (min(max(rest, low), high) - rest), share * size * signs[j]
            if early:
                room, signal = share * _ROOM * max(1.0, (tick / LAGS) ** 2) * size, _DITHER * signal
                wanted = min(max(u[j] - rest - feedback, inward - room), inward + room)
                inward = min(max(wanted, u_min - rest + abs(signal)), u_max - rest - abs(signal))
            rests.append(rest)
            centres.append(rest + feedback)
            signals.append(inward + signal)
        return rests, centres, signals

    def _harmful(self, centre: Array, moves: Array, base: Vector, now: Situation) -> Mask:
        """Whether each move would cross a floor or a ceiling, or enlarge an error that the input cannot undo.

        A move toward the base policy does no harm that the base policy would not.
        """
        plant, changes = self._plant, now.effects * moves
        crosses = ((-changes > now.distances[0, :, None]) & (changes < 0)) | (
            (changes > now.distances[1, :, None]) & (changes > 0)
        )
        way_back = np.where(moves > 0, centre - plant.u_min, plant.u_max - centre)
        lasting = (now.errors @ changes > 0) & (way_back < self._size / 2) & ~self._relays
        toward_base = (np.clip(base, plant.u_min, plant.u_max) - centre) * moves >= moves**2
        harmful: Mask = (crosses.any(0) | lasting) & ~toward_base
        return harmful

    @property
    def _trusted(self) -> bool:
        """Some input is known, and so is each one that the base gain moves. The policy would drop that feedback."""
        if all(self.progress.inputs):
            return bool(self.progress.round)
        tested = np.array(self.progress.inputs)
        known = (~tested & (self._size > 0)).any() and not np.any(self._plant.gain, axis=1)[tested].any()
        return bool(known or self.progress.round)

    def _sign(self, round: int, tick: int) -> Vector:
        if round != self._round:
            self._round, self._signs = round, self._draw(round)
        signs: Vector = self._signs[(tick - 1) // self._hold % len(self._signs)].tolist()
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
