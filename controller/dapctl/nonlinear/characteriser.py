"""All that is not linear in a plant, as maps around a linear core (a Hammerstein–Wiener model, with a schedule).

u → stem → input's curve → variation → v → linear model → z ← output's curve ← x
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.stem import Stem
from dapctl.nonlinear.variation import Variation


@dataclass(frozen=True)
class Drive:
    """One input's way to the linear core."""

    stem: Stem | None = None
    curve: Curve | None = None
    variation: Variation | None = None

    def __bool__(self) -> bool:
        return bool(self.stem or self.curve or self.variation)

    def positions(self, commands: Array, linked: Mask) -> Array:
        return self.stem.positions(commands, linked) if self.stem else commands

    def straightened(self, positions: Array, signals: Array, linked: Mask) -> Array:
        """v along a record. `signals` are (x, u, d) without gaps."""
        p, variation = self.curve(positions) if self.curve else positions, self.variation
        return variation.undone(p, signals[:, variation.signal], linked) if variation else p


@dataclass(frozen=True)
class Characteriser:
    drives: tuple[Drive, ...]
    curves: tuple[Curve | None, ...]
    """Of the outputs."""
    point: Array | None = None
    """The (x, u, d) at which the straight signals equal the raw ones, in value and in slope, if there is one."""

    @classmethod
    def linear(cls, states: int, inputs: int) -> Self:
        return cls((Drive(),) * inputs, (None,) * states)

    def __bool__(self) -> bool:
        return any(self.drives) or any(self.curves)

    @property
    def inputs(self) -> range:
        """Their places in (x, u, d)."""
        return range(len(self.curves), len(self.curves) + len(self.drives))

    @property
    def knots(self) -> list[tuple[int, Array]]:
        """Of each curve and each variation, with the place of their signal in (x, u, d)."""
        curves = enumerate((*self.curves, *(drive.curve for drive in self.drives)))
        variations = (drive.variation for drive in self.drives)
        return [(k, curve.raw) for k, curve in curves if curve] + [
            (one.signal, one.knots) for one in variations if one and one.tables.any()
        ]

    def with_drive(self, j: int, drive: Drive) -> Self:
        return replace(self, drives=(*self.drives[:j], drive, *self.drives[j + 1 :]))

    def with_curve(self, i: int, curve: Curve | None) -> Self:
        return replace(self, curves=(*self.curves[:i], curve, *self.curves[i + 1 :]))

    def outputs(self, x: Array) -> Array:
        """z for readings, setpoints or limits, a row a tick."""
        return np.column_stack([curve(one) if curve else one for curve, one in zip(self.curves, x.T, strict=True)])

    def readings(self, z: Array) -> Array:
        return replace(self, curves=tuple(curve and curve.inverse for curve in self.curves)).outputs(z)

    def actions(self, signals: Array, linked: Mask) -> Array:
        """v along a record of (x, u, d) without gaps, in which each u answers the x and d of its row."""
        return np.column_stack(
            [
                drive.straightened(drive.positions(signals[:, k], linked), signals, linked)
                for drive, k in zip(self.drives, self.inputs, strict=True)
            ]
        )
