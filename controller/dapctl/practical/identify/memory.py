"""Models that served earlier. Each is kept with its ticks, so that a plant that comes back finds both waiting."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Mask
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
    if rivals := [(regime, differs) for regime in regimes if (differs := unlike(regime.model, present)).any()]:
        (mine,), spread = _innovations(ticks, present)
    for regime, differs in rivals:
        model = regime.model
        (theirs, inert), its_spread = _innovations(
            ticks, model, replace(model, b=model.b * (np.arange(model.drives) >= model.inputs))
        )
        noise = _TAIL * np.maximum(spread, its_spread) ** 2
        # It must owe its lead to the inputs' effect, and not just to a better model of the loads.
        ratios = (noise + np.array([mine, inert]) ** 2) / (noise + theirs**2)
        odds = (_TAIL + 1) / 2 * (np.log(ratios) @ differs)[:, ::-1].cumsum(1).min(0)
        if odds.max(initial=0.0) > best:
            best, found = odds.max(), (regime, 1 + int(odds.argmax()))
    return found


def unlike(one: Model, other: Model) -> Mask:
    """The outputs that respond differently. On the others, two models differ only in the loads that they have met."""
    ticks, scale = max(one.reaction, other.reaction), one.scale[: one.states, None]
    first, second = (np.diff(model.step_responses(ticks)[::4], axis=0) / scale for model in (one, other))
    sizes = np.linalg.norm([first, second], axis=1).max((0, 1))
    differs: Mask = (np.linalg.norm(first - second, axis=0) > _UNLIKE * sizes).any(1)
    return differs


def _innovations(ticks: Ticks, model: Model, *variants: Model) -> tuple[list[Array], Array]:
    """Of the model's fast filter, in the plant's units, under it and under variants with other b; and their spread."""
    dynamics, dx, ticks = Dynamics.of(model), model.states, ticks.straightened(model.characteriser)
    fast, z = observer(model, dynamics, np.zeros((0, dx)), wandering=True), slice(dx, 2 * dx)

    def filtered(one: Model) -> Array:
        pushes = np.pad(recorded_changes(one, ticks).cumsum(0), ((0, 0), (dx, dynamics.hidden - 2 * dx)))
        return model.scale[:dx] * scan(dynamics.error_transition(fast.gain[1]), pushes)[:, z]

    spread = model.scale[:dx] * np.sqrt(np.diag(fast.covariance[1])[z] + model.quiet.sensor)
    return [filtered(one) for one in (model, *variants)], spread
