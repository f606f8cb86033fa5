"""Which parts a characteriser has. Each must pay for its description, and matter; so a linear plant gets none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser, Drive
from dapctl.nonlinear.curve import MATTERS, Curve
from dapctl.nonlinear.variation import Variation
from dapctl.practical.characterise import play
from dapctl.practical.characterise.climb import climbed, with_unprovoked_steps
from dapctl.practical.characterise.entrants import DECADE, Field, span
from dapctl.practical.characterise.trial import Signals, Trial
from dapctl.practical.history import Ticks
from dapctl.practical.identify.outputs import OutputFit
from dapctl.practical.identify.transfer import Transfer
from dapctl.practical.settings import Settings

_FEWEST_READINGS = 100
_PROMISING = 8.0, 0.25
"""Log odds that an entrant must promise, to be fitted; and the share of the largest promise."""
_CLEARLY = 15.0, 0.01
"""Log odds by which a new part must win: in all, and for each reading."""
_LEAST_DELAY = 1.5
"""Ticks by which a dead time must vary."""
_ROUNDS = 4
_OUTGROWN = 0.02


@dataclass(frozen=True)
class Found:
    characteriser: Characteriser
    fits: dict[int, Transfer]
    gain: float
    """In log likelihood, over the characteriser that the search began with."""
    new: bool
    """It has other parts."""


def characterise(
    ticks: Ticks, outputs: OutputFit, settings: Settings, *, forgetful: bool, extend: bool
) -> Found | None:
    """From a fit under the last characteriser. A `forgetful` record no longer has all the ticks that it came from.

    Without `extend`, no new part is tried.
    """
    fits = {i: one.winner for i, one in outputs.entrants.items() if one.winner.loss < math.inf}
    last = outputs.fit.model.characteriser or Characteriser.linear(settings.plant.states, settings.plant.inputs)
    if not (fits and (last or extend)) or outputs.fit.count < _FEWEST_READINGS or not outputs.fit.model.paths.any():
        return None
    start, remembered = Trial(Signals(ticks, outputs), last, fits), last if forgetful else None
    trial = start.under(_widened(start)) if last else start
    for j, drive in enumerate(last.drives):
        trial = play.refined(trial, j) if drive.stem else trial
    trial, length = climbed(trial, remembered, _ROUNDS)
    if extend:
        field = Field(trial.each(with_unprovoked_steps), remembered, settings.varies_with)
        trial = _better(field, length - _CLEARLY[0] - _CLEARLY[1] * outputs.fit.count) or trial
    found = _pruned(trial.characteriser)
    return Found(found, trial.fits, start.loss - trial.loss, _shape(found) != _shape(last))


def _better(field: Field, bar: float) -> Trial | None:
    """Of the most promising entrant of each family, the one whose description is shortest, if that is below the bar."""
    families = field.curves(), field.variations(), field.stems()
    leaders = [leader for family in families if (leader := max(family, key=lambda one: one.promise, default=None))]
    least = max([_PROMISING[0], *(_PROMISING[1] * leader.promise for leader in leaders)])
    fitted = (leader.fitted() for leader in leaders if leader.promise > least)
    best, length = min(fitted, key=lambda one: one[1], default=(None, math.inf))
    return best if best and length < bar and _pruned(best.characteriser) else None


def _widened(trial: Trial) -> Characteriser:
    """With knots that span all that has been seen by now."""
    characteriser, signals = trial.characteriser, trial.signals

    def knots(old: Array, values: Array, geometric: bool = False) -> Array:
        (low, high), slack = span(values), _OUTGROWN * (old[-1] - old[0])
        if geometric:
            low = max(low, old[0] / DECADE)
            outgrown = low < old[0] / 1.1 or high > old[-1] * 1.1
        else:
            outgrown = low < old[0] - slack or high > old[-1] + slack
        spaced = np.geomspace if geometric else np.linspace
        return spaced(min(low, old[0]), max(high, old[-1]), len(old)) if outgrown else old

    def widened(curve: Curve, values: Array) -> Curve:
        raw = knots(curve.raw, values, curve.relative)
        return replace(curve, raw=raw, straight=curve(raw))

    for i, curve in enumerate(characteriser.curves):
        if curve and i in signals.plain:
            characteriser = characteriser.with_curve(i, widened(curve, signals.ticks.filled[:, i]))
    for j, drive in enumerate(characteriser.drives):
        if drive.curve:
            drive = replace(drive, curve=widened(drive.curve, signals.positions(j, drive.stem)))
        if (old := drive.variation) and old.tables.any():
            new = knots(old.knots, signals.ticks.conditions[:, old.signal])
            tables = old.entries(new)
            drive = replace(drive, variation=replace(old, knots=new, tables=tables, dead_time=trial.dead_time(j)))
        characteriser = characteriser.with_drive(j, drive)
    return characteriser


def _pruned(characteriser: Characteriser) -> Characteriser:
    """Without the parts that are too slight to matter."""

    def curved(curve: Curve | None) -> Curve | None:
        return curve if curve and (curve.relative or curve.bend > MATTERS) else None

    def varying(variation: Variation | None) -> Variation | None:
        if variation is None:
            return None
        matter = np.ptp(variation.tables, axis=1) > [MATTERS, MATTERS, _LEAST_DELAY]
        asymmetry = variation.asymmetry * (2 * abs(variation.asymmetry) > MATTERS)
        kept = replace(variation, tables=variation.tables * matter[:, None], asymmetry=asymmetry)
        return kept if asymmetry or matter.any() else None

    drives = tuple(Drive(one.stem, curved(one.curve), varying(one.variation)) for one in characteriser.drives)
    return Characteriser(drives, tuple(map(curved, characteriser.curves)))


def _shape(characteriser: Characteriser) -> str:
    """Which parts it has."""
    words = [f"x{i}{'log' * curve.relative}" for i, curve in enumerate(characteriser.curves) if curve]
    for j, drive in enumerate(characteriser.drives):
        stem, variation = drive.stem, drive.variation
        has: dict[str, object] = {"curve": drive.curve}
        if stem:
            has |= {"band": stem.band, "rate": stem.rate < math.inf, "step": stem.step}
        if variation:
            has |= {
                f"{kind}@{variation.signal}": table.any() for kind, table in zip("gsd", variation.tables, strict=True)
            }
            has["asymmetry"] = variation.asymmetry
        words += [f"u{j}.{name}" for name, present in has.items() if present]
    return " ".join(words)
