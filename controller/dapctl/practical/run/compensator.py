"""A characteriser at work: it straightens the signals for the linear policy, and turns its action into a command.

A dead time that differs from the model's is made up for as Smith's predictor does. The policy sees the readings that
the plant would have given with the model's dead time.
"""

import math
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.model import Model
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.stem import BREAKAWAY
from dapctl.nonlinear.variation import DELAY, Local, Variation
from dapctl.practical.dynamics import Dynamics, powers

_UNVARIED = Local(1.0, 1.0, 1.0, 0.0)
FLATTER = 2.0
"""In one move, a curve counts as no more than so many times flatter than at the target. Its inverse would slam."""
_NOISIER = 2.0
_ROUNDING = 1e-6
_SOON = 3
"""Reaction times."""
_FADING = 4.0
"""The predictor's correction fades within so many dead times, or a slow plant would keep it as an offset."""


@dataclass
class Trace:
    """All that a compensator remembers."""

    x: Vector
    """Each output's last reading."""
    expected: Vector
    """For each input whose variation follows an output, what that will be when the next action arrives."""
    commands: Vector
    positions: Vector
    lags: Vector
    """w of each variation."""
    actions: Array
    """The last v of each input, the latest first."""
    early: Array
    """Likewise, what the model takes to have arrived, less what has."""
    corrections: Array
    """And the response to that."""

    def copy(self) -> "Trace":
        return Trace(*(value.copy() for value in vars(self).values()))


@dataclass(frozen=True)
class Predictor:
    """The response to the inputs without their dead times, in the plant's units."""

    a: Array
    b: Array
    longest: int
    """Of the actions that may still be on their way."""

    @classmethod
    def of(cls, model: Model, characteriser: Characteriser) -> "Predictor":
        dx, du = model.states, model.inputs
        late = {j: one.variation for j, one in enumerate(characteriser.drives) if one.variation}
        late = {j: variation for j, variation in late.items() if variation.tables[DELAY].any()}
        if not late:
            return cls(np.zeros((0, dx, dx)), np.zeros((0, dx, du)), 0)
        longest = max(math.ceil(one.dead_time + max(one.extended[1][DELAY].max(), 0)) for one in late.values()) + 2
        shrink = min(1.0, (1 - 1 / (_FADING * longest)) / (model.poles.max() + 1e-9))
        x_scale, b = model.scale[:dx], np.zeros((len(model.b), dx, du))
        for j, variation in late.items():
            path = model.b[variation.dead_time :, :, j] * x_scale / model.scale[dx + j]
            b[: len(path), :, j] = path * shrink ** np.arange(len(path))[:, None]
        a = x_scale[:, None] * model.a / x_scale * shrink ** np.arange(1, len(model.a) + 1)[:, None, None]
        return cls(a, b[: 1 + int(np.flatnonzero(b.any((1, 2))).max(initial=0))], longest)


def lead_row(model: Model, dynamics: Dynamics, variation: Variation) -> Array:
    """From ξ to the change of the variation's output within its lead, if the inputs and disturbances stay."""
    size, k = len(dynamics.transition), variation.signal
    held = np.zeros((model.drives, size))
    latest = (dynamics.lags == 1) & (np.arange(len(dynamics.A)) >= dynamics.outputs)
    held[:, model.states :] = dynamics.steady[:, model.states :].T * latest
    step, now = dynamics.transition @ np.vstack([np.eye(size), held]), np.eye(1, size, model.states + k)
    row: Array = model.scale[k] * (powers(now, step, round(variation.lead) + 1)[-1] - now)[0]
    return row


def seen_ranges(characteriser: Characteriser, signals: int) -> Array:
    """For each of (x, u, d), where all that depends on it has been seen, to within a piece.

    A reading must also be no noisier there, once it is straightened, than the policy was made for.
    """
    ranges = np.tile([-np.inf, np.inf], (signals, 1))
    for k, knots in characteriser.knots:
        ranges[k] = max(ranges[k, 0], 2 * knots[0] - knots[1]), min(ranges[k, 1], 2 * knots[-1] - knots[-2])
    for i, curve in enumerate(characteriser.curves):
        if curve and characteriser.point is not None:
            middles, here = (curve.raw[1:] + curve.raw[:-1]) / 2, characteriser.point[i]
            noisy = middles[curve.log_noise(middles) > curve.log_noise(here) + math.log(_NOISIER)]
            ranges[i] = noisy[noisy < here].max(initial=ranges[i, 0]), noisy[noisy > here].min(initial=ranges[i, 1])
    return ranges


def straightened(ahead: Ahead | None, characteriser: Characteriser | None) -> Ahead | None:
    if ahead is None or not characteriser or not any(characteriser.curves):
        return ahead
    named = {name: rows for name, rows in ahead.stored().items() if name not in ("d", "price")}
    return ahead.updated({name: characteriser.outputs(rows) for name, rows in named.items()})


def settles(model: Model) -> bool:
    """Whether the steady action alone soon brings the plant to its target."""
    return bool(model.poles.max() ** (_SOON * model.reaction) < 0.5)


class Compensator:
    def __init__(self, model: Model, dynamics: Dynamics, characteriser: Characteriser) -> None:
        self.characteriser, self._drives, self._inputs = characteriser, characteriser.drives, characteriser.inputs
        self._predictor, self._size = Predictor.of(model, characteriser), model.states + model.inputs
        self._leads = [
            (j, one.variation.signal, lead_row(model, dynamics, one.variation))
            for j, one in enumerate(self._drives)
            if one.variation and one.variation.signal < model.states
        ]
        self._seen: list[Vector] = seen_ranges(characteriser, len(model.scale)).tolist()
        self._units: Vector = model.scale[self._inputs].tolist()
        self._settles = settles(model)
        self._point: Vector = (model.centre if characteriser.point is None else characteriser.point).tolist()
        self.begin(self._point[: model.states], self._point[model.states : self._size], self._point[self._size :])

    def begin(self, x: Vector, applied: Vector, d: Vector) -> tuple[Vector, Vector]:
        """(z, v) of a plant that is taken to be at rest."""
        predictor, dx, du = self._predictor, len(x), len(applied)
        known = [value if value == value else usual for value, usual in zip(x, self._point, strict=False)]
        expected = [known[min(one.variation.signal, dx - 1)] if one.variation else 0.0 for one in self._drives]
        blanks = np.zeros((predictor.longest, du)), np.zeros((len(predictor.b), du)), np.zeros((len(predictor.a), dx))
        self.trace = trace = Trace(known, expected, applied[:], applied[:], [0.0] * du, *blanks)
        trace.lags = [self._pushed(j, position, self._local(j, d)) for j, position in enumerate(applied)]
        trace.actions[:] = trace.lags
        return self.straight(x), trace.lags[:]

    def step(self, x: Vector, applied: Vector, d: Vector) -> tuple[Vector, Vector]:
        """(z[t], v[t−1]), from x[t] and (u, d)[t−1]."""
        trace, actions, delays = self.trace, [], []
        trace.commands = applied[:]
        for j, (drive, command) in enumerate(zip(self._drives, applied, strict=True)):
            trace.positions[j] = position = drive.stem.moved(trace.positions[j], command) if drive.stem else command
            local = self._local(j, d)
            actions.append(v := self._action(j, position, local))
            delays.append(local.delay)
            if variation := drive.variation:
                trace.lags[j] += variation.pace * (v - trace.lags[j])
        trace.x = [value if value == value else last for value, last in zip(x, trace.x, strict=True)]
        z = self.straight(x)
        return (self._corrected(actions, delays) + z).tolist() if len(trace.actions) else z, actions

    def expect(self, estimate: Array, factor: float) -> None:
        """From the estimator's values after this tick, which see each change of an output over `factor`."""
        for j, k, row in self._leads:
            curve, x, change = self.characteriser.curves[k], self.trace.x[k], factor * float(row @ estimate[: len(row)])
            self.trace.expected[j] = curve.inverse.at(curve.at(x) + change) if curve else x + change

    def straight(self, x: Vector) -> Vector:
        return [curve.at(value) if curve else value for curve, value in zip(self.characteriser.curves, x, strict=True)]

    def limits(self, plant: PlantConfig, d: Vector) -> tuple[Vector, Vector, Vector]:
        """The lowest v that each input can give on this tick, the highest, and about its largest move."""
        lows, highs, rates = [], [], []
        for j, (drive, position) in enumerate(zip(self._drives, self.trace.positions, strict=True)):
            local, stem = self._local(j, d), drive.stem
            lost, rate = (stem.band - stem.jump, BREAKAWAY * stem.rate) if stem else (0.0, math.inf)
            lows.append(self._action(j, plant.u_min[j] + lost, local))
            highs.append(self._action(j, plant.u_max[j] - lost, local))
            if (rate := min(rate, plant.u_rate[j])) < math.inf:
                rate = (self._action(j, position + rate, local) - self._action(j, position - rate, local)) / 2
            rates.append(rate)
        return lows, highs, rates

    def action(self, j: int, position: float, d: Vector) -> float:
        return self._action(j, position, self._local(j, d))

    def foreseen(self, commands: Vector, d: Vector) -> Vector:
        """The v that they would give."""
        moves = enumerate(zip(self._drives, self.trace.positions, commands, strict=True))
        return [self.action(j, one.stem.moved(at, u) if one.stem else u, d) for j, (one, at, u) in moves]

    def command(self, v: Vector, resting: Vector, d: Vector, plant: PlantConfig) -> Vector:
        """`resting` is the (x, u, d) of the policy's target."""
        commands, trace = [], self.trace
        for j, (drive, action) in enumerate(zip(self._drives, v, strict=True)):
            local, lag = self._local(j, d), trace.lags[j]
            if drive.variation:
                action = lag + (action - lag) / (local.rising if action > lag else local.falling)
            wanted = self._position(j, action, local)
            steady, at = resting[self._inputs[j]], trace.positions[j]
            if curve := drive.curve:
                most = FLATTER * abs(curve.at(wanted) - curve.at(at)) / curve.secant(steady, self._units[j])
                wanted = min(max(wanted, at - most), at + most)
            if drive.stem:
                wanted = drive.stem.command(wanted, steady if self._settles else wanted, at, trace.commands[j])
            ends = plant.u_min[j], plant.u_max[j]
            commands.append(next((end for end in ends if abs(wanted - end) < _ROUNDING * self._units[j]), wanted))
        return commands

    def resting(self, target: Vector, d: Vector, plant: PlantConfig) -> Vector:
        """The (x, u, d) of a steady (z, v)."""
        curves, dx = self.characteriser.curves, self._inputs.start
        x = [curve.inverse.at(z) if curve else z for curve, z in zip(curves, target, strict=False)]
        u = [self._position(j, v, self._local(j, d)) for j, v in enumerate(target[dx:])]
        return x + list(map(min, map(max, u, plant.u_min), plant.u_max)) + d

    def familiar(self, d: Vector) -> bool:
        """Whether each curve and each variation has been seen where the plant now is."""
        signals = self.trace.x + self.trace.positions + d
        return not any(value < low or value > high for value, (low, high) in zip(signals, self._seen, strict=True))

    def _local(self, j: int, d: Vector) -> Local:
        if (variation := self._drives[j].variation) is None:
            return _UNVARIED
        k, trace = variation.signal, self.trace
        value = trace.expected[j] if k < self._inputs.start else (trace.x + trace.commands + d)[k]
        return variation.at(value if value == value else self._point[k])

    def _pushed(self, j: int, position: float, local: Local) -> float:
        drive = self._drives[j]
        p = drive.curve.at(position) if drive.curve else position
        return drive.variation.pivot + local.gain * (p - drive.variation.pivot) if drive.variation else p

    def _action(self, j: int, position: float, local: Local) -> float:
        g, lag = self._pushed(j, position, local), self.trace.lags[j]
        return lag + (g - lag) * (local.rising if g > lag else local.falling) if self._drives[j].variation else g

    def _position(self, j: int, g: float, local: Local) -> float:
        drive = self._drives[j]
        p = drive.variation.pivot + (g - drive.variation.pivot) / local.gain if drive.variation else g
        return drive.curve.inverse.at(p) if drive.curve else p

    def _corrected(self, v: Vector, delays: Vector) -> Array:
        trace, predictor = self.trace, self._predictor
        for past in trace.actions, trace.early:
            past[1:] = past[:-1]
        trace.actions[0] = v
        for j, (drive, delay) in enumerate(zip(self._drives, delays, strict=True)):
            if drive.variation and delay:
                whole, part = divmod(drive.variation.dead_time + delay, 1)
                sooner, later = trace.actions[int(whole) : int(whole) + 2, j]
                trace.early[0, j] = trace.actions[drive.variation.dead_time, j] - sooner - part * (later - sooner)
            else:
                trace.early[0, j] = 0.0
        correction: Array = np.einsum("kij,kj", predictor.a, trace.corrections) + np.einsum(
            "kij,kj", predictor.b, trace.early
        )
        trace.corrections[1:] = trace.corrections[:-1]
        trace.corrections[0] = correction
        return correction
