"""The model together with many others that the data allow, as difference equations in scaled units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from dapctl.arrays import Array, Indices
from dapctl.model import Model
from dapctl.nonlinear.variation import Local, Variation
from dapctl.portrait import Portrait

_DRAWS = 64, 600
_DRAWS_TIMES_PAIRS = 2e4
_COMMON = 1e-7
"""A polynomial vanishes where its value is this share of the sum of its terms' sizes."""
_OCTAVE = 64
"""Points of a step response, after which its stride doubles."""


@dataclass(frozen=True)
class Ensemble:
    """z[t+1] = Σₖ a[k] z[t−k] + Σₖ b[k] (u, d)[t−k]. The first member is the model itself."""

    a: Array
    """(members, lags, states, states)."""
    b: Array
    """(members, lags, states, drives)."""

    @classmethod
    def of(cls, portrait: Portrait) -> Self:
        """The few stored draws give a covariance. Members follow Student's law around it, as it is itself in doubt."""
        model, stored = portrait.model, len(portrait.deviations)
        weights = np.zeros((1, stored))
        if stored:
            rng, count = np.random.default_rng(0), int(np.clip(_DRAWS_TIMES_PAIRS / model.b[0].size, *_DRAWS)) // 2
            drawn = rng.standard_normal((count, stored)) / np.sqrt(rng.chisquare(stored, (count, 1)))
            weights = np.vstack([weights, drawn, -drawn])
        coefficients = model.coefficients + np.tensordot(weights, portrait.deviations, 1)
        own, driven = np.split(coefficients, [len(model.a) * model.states], axis=2)
        a, b = np.stack(np.split(own, len(model.a), axis=2), 1), np.stack(np.split(driven, len(model.b), axis=2), 1)
        if not model.exact:
            for i in range(model.states):
                _cancel(a[:, :, i, i], b[:, :, i])
        if (characteriser := model.characteriser) and characteriser.point is not None:
            for j, drive in enumerate(characteriser.drives):
                if variation := drive.variation:
                    a, b = _at_point(a, b, j, variation.pace, variation.at(characteriser.point[variation.signal]))
                    if variation.signal >= model.states:  # A signal that changes the gain acts through it.
                        b[..., variation.signal - model.states] += (
                            _by_gain(model, characteriser.point, j, variation) * b[..., j]
                        )
        return cls(a, b)

    def groups(self) -> list[tuple[Indices, Indices]]:
        """Outputs that share their modes; and with each such group, all the outputs that it depends on."""
        depends = (self.a[0] != 0).any(0) | np.eye(self.a.shape[2], dtype=bool)
        for _ in range(len(depends).bit_length()):
            depends = depends @ depends
        return [(np.flatnonzero((depends == row).all(1)), np.flatnonzero(row)) for row in np.unique(depends, axis=0)]

    def part(self, outputs: Indices) -> Self:
        return replace(self, a=self.a[:, :, outputs][..., outputs], b=self.b[:, :, outputs])

    @cached_property
    def companion(self) -> Array:
        members, lags, dx, _ = self.a.shape
        matrices = np.tile(np.eye(lags * dx, k=-dx), (members, 1, 1))
        matrices[:, :dx] = self.a.transpose(0, 2, 1, 3).reshape(members, dx, -1)
        return matrices

    @cached_property
    def poles(self) -> NDArray[np.complex128]:
        """Of each member, the slowest first."""
        poles = np.linalg.eigvals(self.companion).astype(complex)
        return np.take_along_axis(poles, np.argsort(-np.abs(poles), axis=1), axis=1)

    @cached_property
    def gains(self) -> Array:
        """(I − Σa)⁻¹ Σb, (members, states, drives). Only that of a stable member means anything."""
        gains: Array = np.linalg.pinv(np.eye(self.a.shape[2]) - self.a.sum(1)) @ self.b.sum(1)
        return gains

    def step_responses(self, drive: int, horizon: int) -> tuple[Array, Array]:
        """Ticks from 0 to about the horizon, ever further apart; and the outputs then, as (members, ticks, states)."""
        dx, forcings = self.a.shape[2], np.cumsum(self.b[..., drive, None], axis=1)
        step, state = self.companion, np.zeros((*self.companion.shape[:2], 1))
        forcing, ticks, outputs, stride = np.zeros_like(state), [0], [state[:, :dx, 0]], 1
        while ticks[-1] < horizon:
            if (beyond := len(ticks) - forcings.shape[1]) <= 0:
                forcing[:, :dx] = forcings[:, ticks[-1]]
            elif beyond > _OCTAVE and beyond % _OCTAVE == 0:
                step, forcing, stride = step @ step, step @ forcing + forcing, 2 * stride
            state = step @ state + forcing
            ticks.append(ticks[-1] + stride)
            outputs.append(state[:, :dx, 0].copy())
        return np.array(ticks, dtype=float), np.stack(outputs, axis=1)


def _by_gain(model: Model, point: Array, j: int, variation: Variation) -> float:
    """The change of input j that a change of the variation's signal amounts to."""
    own, k = model.states + j, variation.signal
    return float(variation.gain_slope(point[k]) * (point[own] - variation.pivot) * model.scale[k] / model.scale[own])


def _at_point(a: Array, b: Array, j: int, pace: float, local: Local) -> tuple[Array, Array]:
    """With the lag and the dead time that input j meets there, in place of the model's. `a` is diagonal."""
    quickness, own = math.sqrt(local.rising * local.falling), np.arange(b.shape[3]) == j
    if quickness != 1:
        slow = 1 - min(pace * quickness, 1.0)
        one = np.broadcast_to(np.eye(a.shape[2]), a[:, :1].shape)
        a = np.concatenate([a, 0 * one], axis=1) - slow * np.concatenate([-one, a], axis=1)
        now, before = (np.pad(b, ((0, 0), ends, (0, 0), (0, 0))) for ends in ((0, 1), (1, 0)))
        b = np.where(own, quickness * (now - (1 - pace) * before), now - slow * before)
    if later := round(local.delay):
        b = np.pad(b, ((0, 0), (0, max(later, 0)), (0, 0), (0, 0)))
        b[..., j] = np.roll(b[..., j], max(later, -int(b[0, ..., j].any(1).argmax())), axis=1)
    return a, b


def _cancel(a: Array, b: Array) -> None:
    """Divide one output's equation, in place, by the factor that its two sides share: the modes of its load."""
    roots = np.roots([1.0, *-a[0]])
    common = [
        root
        for root in roots[np.abs(roots) > 0.1]
        if (np.abs(polyval(1 / root, b[0])) <= _COMMON * polyval(1 / abs(root), np.abs(b[0]))).all()
    ]
    if not common or not b[0].any():
        return
    factor, own = np.poly(common).real, np.hstack([np.ones((len(a), 1)), -a])
    for polynomials in own, *b.transpose(2, 0, 1):
        length = max(len(np.trim_zeros(polynomials[0], "b")) - len(common), 0)
        for k in range(length):
            polynomials[:, k + 1 : k + len(factor)] -= polynomials[:, k, None] * factor[1:]
        polynomials[:, length:] = 0.0
    a[:] = -own[:, 1:]
