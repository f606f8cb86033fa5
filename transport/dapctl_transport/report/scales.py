"""Axes: where a value stands, and the round values to label."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array

Labels = list[tuple[float, str]]
"""Values along an axis, each with its text."""


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    log: bool = False

    @classmethod
    def around(cls, signals: Iterable[ArrayLike], *, log: bool = False) -> Self:
        """A scale that holds every finite value, with a margin."""
        values = np.concatenate([np.ravel(signal) for signal in signals])
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        if log:
            return cls(low / 1.3, high * 1.3, log=True)
        flat = high - low <= 1e-9 * abs(high) + 1e-100
        margin = max(0.1 * abs(high), 1.0 if abs(high) < 1e-99 else 0.0) if flat else 0.07 * (high - low)
        return cls(low - margin, high + margin)

    def share(self, values: ArrayLike) -> Array:
        """0 at the low end and 1 at the high one."""
        warp = np.log if self.log else np.asarray
        shares: Array = (warp(values) - warp(self.low)) / (warp(self.high) - warp(self.low))
        return shares

    def ticks(self, most: int) -> list[float]:
        if self.log:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            for digits in (1, 2, 5), (1, 3), (1,):
                ticks = [v for p in powers for d in digits if self.low <= (v := d * 10.0**p) <= self.high]
                if len(ticks) <= most:
                    break
            return ticks[:: math.ceil(len(ticks) / most) or 1]
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(digit * power for digit in (1, 2, 2.5, 5, 10) if digit * power >= least)
        ticks = [i * step for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        return ticks if len(ticks) > 1 else self.ticks(most + 1)


def labelled(scale: Scale, most: int, text: Callable[[float], str]) -> Labels:
    return [(value, name) for name, value in {text(value): value for value in scale.ticks(most)}.items()]


def label(value: float) -> str:
    """A round value in few characters."""
    if abs(value) >= 1e9:
        text = f"{value:.6g}"
    elif abs(value) >= 1e6 and value % 1e4 == 0:
        text = f"{value / 1e6:g}M"
    elif abs(value) >= 1e3 and value % 500 == 0:
        text = f"{value / 1e3:,.9g}k"
    else:
        text = f"{value:,.10g}"
    return text.replace("-", "−")


def plain(value: float) -> str:
    return f"{value:,.12g}"


def figure(value: float) -> str:
    """A measured value, to three digits or to the unit."""
    return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}").replace("-", "−").replace("inf", "∞")


def time_unit(seconds: float) -> tuple[float, str]:
    units = (86400.0, "days"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs")
    return next((entry for entry in units if seconds >= 0.9995 * entry[0]), units[-1])


def duration(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{figure(seconds / size)} {unit}"
