"""How wrong the model may be before the loop turns unstable, while no limit binds.

The loop is broken at one input of the plant, with the others closed. With v added to that input, and T(ω) the
response of the controller's action to v, the loop's transfer function is L = −T / (1 + T).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.model import Model
from dapctl.portrait import Law
from dapctl.practical.dynamics import Dynamics

_FREQUENCIES = np.union1d(np.geomspace(1e-6, math.pi, 1500), np.linspace(0.0, math.pi, 1500)[1:])
"""In radians a tick."""
_STABLE = 1 + 1e-5
_NO_GAIN = 1e-3
"""A lower gain margin below this is the integral action's zero."""


@dataclass(frozen=True)
class Margins:
    """At one input. A margin that no error can use up is infinite."""

    input: Signal
    stable: bool
    """If the loop does not even hold its own model, the other figures mean nothing."""
    gain: float
    """The factor by which the input's effect may grow."""
    lower_gain: float
    """And the one by which it may shrink. It is above 0 where the plant needs feedback to be stable."""
    phase: float
    """In degrees."""
    delay: float
    """The dead time that may be added: in seconds, or in ticks if there is no period."""
    peak_sensitivity: float
    """The largest 1 / |1 + L|."""

    def least(self, other: Self) -> Self:
        """Those that hold in both loops."""
        return replace(
            self,
            stable=self.stable and other.stable,
            gain=min(self.gain, other.gain),
            lower_gain=max(self.lower_gain, other.lower_gain),
            phase=min(self.phase, other.phase),
            delay=min(self.delay, other.delay),
            peak_sensitivity=max(self.peak_sensitivity, other.peak_sensitivity),
        )


def margins_of(model: Model, law: Law, gain: Array, plant: PlantConfig) -> tuple[Margins, ...]:
    """At each input, under one of the estimator's gains."""
    A, B, C = _closed_loop(Dynamics.of(model), law, gain)
    triangle, basis = linalg.schur(A, output="complex")
    poles = np.diag(triangle)
    stable, frequencies = bool(np.abs(poles).max() < _STABLE), np.union1d(_FREQUENCIES, np.abs(np.angle(poles)))
    frequencies, found = frequencies[frequencies >= _FREQUENCIES[0]], []
    for signal, b, c in zip(plant.u_signals, B.T @ basis.conj(), C @ basis, strict=True):
        T = c @ _resolvent(triangle, b, np.exp(1j * frequencies))
        found.append(Margins(signal, stable, *_read_off(frequencies, T, plant.period or 1.0)))
    return tuple(found)


def _closed_loop(dynamics: Dynamics, law: Law, gain: Array) -> tuple[Array, Array, Array]:
    """From v to the action. The state is the estimator's prediction ξ⁻, and the plant's ζ."""
    dx, size, (n, du) = dynamics.states, len(dynamics.transition), dynamics.B.shape
    predicted, true = np.vsplit(np.eye(size + n), [size])
    estimate = predicted + np.pad(gain, ((0, size - len(gain)), (0, 0))) @ (true[:dx] - predicted[dx : 2 * dx])
    target = law.T[:, :dx] @ estimate[:dx]
    u = target[dx:] + law.K @ (estimate[dx:] - dynamics.steady[:, : dx + du] @ target)
    following = dynamics.transition[:, : size + du] @ np.vstack([estimate, u])
    return np.vstack([following, dynamics.A @ true + dynamics.B @ u]), true.T @ dynamics.B, u


def _resolvent(triangle: Array, b: Array, points: Array) -> Array:
    """(z I − triangle)⁻¹ b, with a column for each point z."""
    solved = np.zeros((len(b), len(points)), dtype=complex)
    for k in reversed(range(len(b))):
        solved[k] = (b[k] + triangle[k, k + 1 :] @ solved[k + 1 :]) / (points - triangle[k, k])
    return solved


def _read_off(frequencies: Array, T: Array, period: float) -> tuple[float, float, float, float, float]:
    """A gain k puts a pole on the unit circle where (k − 1) T = 1; and |L| = 1 where T has the real part −½."""
    real = np.r_[T[0], _at_zeros(T.imag, T), T[-1]].real
    factors = 1 + 1 / real[np.abs(real) > 1e-9]
    lower = factors[(factors > _NO_GAIN) & (factors < 1)].max(initial=0.0)
    crossing = _at_zeros(T.real + 0.5, T)
    angles = np.angle(crossing / (1 + crossing))
    delays = angles % (2 * math.pi) / _at_zeros(T.real + 0.5, frequencies)
    return (
        float(factors[factors > 1].min(initial=math.inf)),
        float(lower),
        float(np.degrees(np.abs(angles)).min(initial=math.inf)),
        period * float(delays.min(initial=math.inf)),
        float(np.abs(1 + T).max()),
    )


def _at_zeros(signal: Array, values: Array) -> Array:
    """The values where the signal changes its sign, by linear interpolation."""
    k = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    found: Array = values[k] + signal[k] / (signal[k] - signal[k + 1]) * (values[k + 1] - values[k])
    return found
