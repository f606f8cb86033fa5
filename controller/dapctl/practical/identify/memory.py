"""Models that served earlier. Each is kept with its ticks, so that a plant that comes back finds both waiting."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.practical.design.disturbances import recorded_changes
from dapctl.practical.design.observer import observer
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.filters import scan
from dapctl.practical.history import Record, Ticks
from dapctl.practical.identify.hints import Hints

MOST_REGIMES = 3

_JUDGED = 256
_UNLIKE = 0.3
_EVIDENCE = 25.0
"""Log odds by which an earlier model must beat the present one."""
_TAIL = 3.0
"""Degrees of freedom of an innovation, so that one step of the load decides nothing."""


@dataclass(frozen=True)
class Regime:
    """A spell in which the plant stayed as it was."""

    record: Record
    hints: Hints
    model: Model


def returned(regimes: tuple[Regime, ...], present: Model, ticks: Ticks) -> tuple[Regime, int] | None:
    """The regime whose model predicts the last ticks clearly better than the present one, and how many ticks."""
    ticks, best, found = ticks[-_JUDGED:], _EVIDENCE, None
    if rivals := [regime for regime in regimes if _unlike(regime.model, present)]:
        mine, spread = _innovations(present, ticks)
    for regime in rivals:
        theirs, its_spread = _innovations(regime.model, ticks)
        noise = _TAIL * np.maximum(spread, its_spread) ** 2
        odds = (_TAIL + 1) / 2 * np.log((noise + mine**2) / (noise + theirs**2)).sum(1)[::-1].cumsum()
        if odds.max(initial=0.0) > best:
            best, found = odds.max(), (regime, 1 + int(odds.argmax()))
    return found


def _unlike(one: Model, other: Model) -> bool:
    """Two models with much the same response differ only in the loads that they have met."""
    ticks = max(one.reaction, other.reaction)
    first, second = (
        np.diff(model.step_responses(ticks)[::4], axis=0) / one.scale[: one.states, None] for model in (one, other)
    )
    return bool(
        (
            np.linalg.norm(first - second, axis=(0, 1)) > _UNLIKE * np.linalg.norm([first, second], axis=(1, 2)).max(0)
        ).any()
    )


def _innovations(model: Model, ticks: Ticks) -> tuple[Array, Array]:
    """Of the model's fast filter, and their standard deviations, in the plant's units."""
    dynamics, dx = Dynamics.of(model), model.states
    fast, z = observer(model, dynamics, np.zeros((0, dx)), wandering=True), slice(dx, 2 * dx)
    pushes = np.pad(recorded_changes(model, ticks).cumsum(0), ((0, 0), (dx, dynamics.hidden - 2 * dx)))
    innovations = scan(dynamics.error_transition(fast.gain[1]), pushes)[:, z]
    return model.scale[:dx] * innovations, model.scale[:dx] * np.sqrt(
        np.diag(fast.covariance[1])[z] + model.quiet.sensor
    )
