"""A linear process made nonlinear: a valve before it, a curve behind it, and dynamics that follow a signal."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from dapctl.arrays import Array
from dapctl.config.section import Section
from dapctl_sim.plants import ProcessScenario
from dapctl_sim.plants.nonlinear.dynamics import Dynamics, delayed
from dapctl_sim.plants.nonlinear.scenario import NonlinearScenario

Signal = Literal["output", "disturbance", "direction"]

_REACH = 10.0
"""A signal that is this far from its rest has made three quarters of its variation."""


class Curve(Section):
    """Through 0 with a slope of 1. Well beyond ±width the slope is `outer` ± `bend`; the bend must be the smaller."""

    outer: float = 1.0
    bend: float = 0.0
    width: float = 1.0

    def __call__(self, z: Array) -> Array:
        middle = (1 - self.outer) * self.width * np.tanh(z / self.width)
        curved: Array = self.outer * z + middle + self.bend * (np.hypot(z, self.width) - self.width)
        return curved


class Variation(Section):
    """How the paths to the first output change from one end of a signal to the other.

    The signal is that output, the first disturbance, or whether that output is rising.
    """

    along: Signal
    sign: float = 1.0
    gain_ratio: float = 1.0
    lag_ratio: float = 1.0
    """The lags are as written at one end, and this many times as long at the other."""
    further_delay: float = 0.0
    """In ticks."""


class Distortion(Section):
    """Positions are counted from `u_rest`, and outputs from their rest. Every valve has the same faults."""

    slow_stem: float | None = None
    """The most that it travels in a tick."""
    coarse_steps: float | None = None
    dead_zone: float | None = None
    """The width of a stretch of travel that changes no flow. It begins at `dead_zone_at`, and leads away from 0."""
    dead_zone_at: float = 0.0
    input_curves: list[Curve] = Field(default=[])
    output_curves: list[Curve] = Field(default=[])
    variation: Variation | None = None


class Distorted(Dynamics):
    """The hidden state is that of the linear process, and then the stems."""

    def __init__(self, linear: ProcessScenario, distortion: Distortion) -> None:
        self._linear, self._distortion, plant = linear, distortion, linear.sampled
        self._u_rest, self._order = np.array(linear.config.plant.u_rest), len(plant.A)
        first = [entry for entry in linear.transfer[0] if entry]
        self._varying = slice(sum(entry.order for entry in first))
        """The states of the paths to the first output."""
        self._driven = np.flatnonzero(plant.sources[: 2 * len(first)] < len(self._u_rest))
        """The taps by which the inputs reach them."""

    def at_rest(self, each: tuple[int, ...]) -> tuple[Array, Array]:
        linear, variation = self._linear, self._distortion.variation
        depth = linear.sampled.delays.max() + math.ceil(variation.further_delay if variation else 0)
        return np.zeros((self._order + len(self._u_rest), *each)), np.zeros((depth, len(linear.transfer[0]), *each))

    def outputs(self, hidden: Array) -> Array:
        moved = self._linear.sampled.C.dot(hidden[: self._order])
        return self._linear.rest + _curved(self._distortion.output_curves, moved).T

    def advance(self, hidden: Array, line: Array, u: Array, load: Array, d: Array) -> Array:
        plant, variation, du = self._linear.sampled, self._distortion.variation, len(self._u_rest)
        state, d = hidden[: self._order], d - self._linear.d_rest
        stems, flows = self._valves(hidden[self._order :], (u - self._u_rest).T)
        line[-1, :du], line[-1, du:].T[:] = (flows.T + load).T, d
        taps = line[-1 - plant.delays, plant.sources]
        if variation is None:
            return np.concatenate([plant.A.dot(state) + plant.B.dot(taps), stems])
        if variation.along == "direction":
            level = np.sign(plant.C[0].dot(plant.A.dot(state) + plant.B.dot(taps) - state))
        else:
            level = np.tanh((plant.C[0].dot(state) if variation.along == "output" else d[0]) / _REACH)
        share = (1 + variation.sign * np.nan_to_num(level)) / 2
        for tap in self._driven:
            past = line[: len(line) - plant.delays[tap], plant.sources[tap]]
            taps[tap] = delayed(past, variation.further_delay * share) * variation.gain_ratio ** (share - 0.5)
        change = plant.A.dot(state) + plant.B.dot(taps) - state
        change[self._varying] /= variation.lag_ratio**share
        return np.concatenate([state + change, stems])

    def _valves(self, stems: Array, wanted: Array) -> tuple[Array, Array]:
        """Where the stems go, and the flows there."""
        faults = self._distortion
        at = stems = np.clip(wanted, stems - faults.slow_stem, stems + faults.slow_stem) if faults.slow_stem else wanted
        if faults.coarse_steps:
            at = faults.coarse_steps * np.rint(at / faults.coarse_steps)
        if faults.dead_zone:
            low, high = sorted([0.0, math.copysign(faults.dead_zone, faults.dead_zone_at)])
            at = at - np.clip(at - faults.dead_zone_at, low, high)
        return stems, _curved(faults.input_curves, at)


@dataclass(frozen=True)
class DistortedScenario(NonlinearScenario):
    """A process scenario with one more key, `distortion`."""

    distortion: Distortion

    @classmethod
    def parse(cls, table: Any) -> Self:
        linear = ProcessScenario.parse(table | {"distortion": None})
        distortion = Distortion.parse(table["distortion"], "distortion")
        fields = vars(linear) | {"table": linear.table | {"distortion": table["distortion"]}}
        return cls(**fields, dynamics=Distorted(linear, distortion), distortion=distortion)


def _curved(curves: list[Curve], rows: Array) -> Array:
    return np.array([curve(row) for curve, row in zip(curves, rows, strict=True)]) if curves else rows
