"""How wrong the model may be before the loop turns unstable, while no limit binds.

The loop is broken at one input of the plant, with the others closed. With v added to that input, and T(ω) the
response of the controller's action to v, the loop's transfer function is L = −T / (1 + T).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array, Spectrum
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.model import Model
from dapctl.portrait import Loop
from dapctl.practical.basis import Basis
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.spectra import Spectra

_FREQUENCIES = np.union1d(np.geomspace(1e-6, math.pi, 1500), np.linspace(0.0, math.pi, 1500)[1:])
"""In radians a tick."""
_MOST_AT_ONCE = 10**8
"""Frequencies times the square of the hidden state's size."""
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


def margins_of(model: Model, loop: Loop, gain: Array, plant: PlantConfig) -> tuple[Margins, ...]:
    """At each input, under one of the estimator's gains."""
    dynamics, spans = Dynamics.of(model), plant.period or 1.0
    # Around its own model, the loop has just the poles of the gain, of the estimator and of the stable basis.
    parts = dynamics.A + dynamics.B @ loop.K, dynamics.error_transition(gain)
    poles = np.concatenate([np.linalg.eigvals(part) for part in parts])
    frequencies = np.union1d(_FREQUENCIES, np.maximum(np.abs(np.angle(poles)), _FREQUENCIES[0]))
    batches = np.array_split(frequencies, 1 + dynamics.hidden**2 * len(frequencies) // _MOST_AT_ONCE)
    T = np.vstack([_own_responses(Spectra(dynamics, batch), loop, gain) for batch in batches])
    stable = bool(np.abs(poles).max() < _STABLE)
    return tuple(
        Margins(signal, stable, *_read_off(frequencies, one, spans))
        for signal, one in zip(plant.u_signals, T.T, strict=True)
    )


def _own_responses(spectra: Spectra, loop: Loop, gain: Array) -> Spectrum:
    """The diagonal of T."""
    by_correction, Y = spectra.actions(spectra.dynamics.feedback(loop.K, loop.T[:, : spectra.dynamics.states]))
    by_innovation = by_correction @ gain
    if loop.memory:
        A, B, M = loop.memory
        by_innovation += Y @ M @ Basis(A, B).spectrum(spectra.frequencies)
    return np.diagonal(by_innovation @ spectra.innovations(gain), axis1=1, axis2=2)


def _read_off(frequencies: Array, T: Spectrum, period: float) -> tuple[float, float, float, float, float]:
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


def _at_zeros(signal: Array, values: NDArray[Any]) -> NDArray[Any]:
    """The values where the signal changes its sign, by linear interpolation."""
    k = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    found: NDArray[Any] = values[k] + signal[k] / (signal[k] - signal[k + 1]) * (values[k + 1] - values[k])
    return found
