"""The one competition of models. The entrants are a refit, a refit since a change, and the models that served earlier.

                      a change is found                 its effects are clear          it differs by much
    ESTABLISHED  ─────────────────────────→ CHALLENGED ──────────────────────→ NEW ──────────────────────→ ESTABLISHED
                 ←──── an earlier model predicts the last ticks best ────────────┘

While the plant is CHALLENGED, the earlier model stays in use. So an actuator that is dead for a while teaches nothing.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.practical import appraisal
from dapctl.practical.history import RECENT_TICKS, Cut, History, Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.hints import Hints
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.memory import MOST_REGIMES, Regime, returned
from dapctl.practical.identify.select import identify
from dapctl.practical.identify.signs import with_known_signs
from dapctl.practical.settings import Settings

_WORTH_KEEPING = 64
"""Ticks."""
_ESTABLISHED = 300
"""Ticks that a model must have seen before it counts as what the plant was."""
_FEWEST = 40, 120
"""Ticks before a change is reported; and where a dead time may hide an effect from a regression."""


class Standing(IntEnum):
    ESTABLISHED = 0
    CHALLENGED = 1
    NEW = 2


@dataclass(frozen=True)
class Contest:
    """What lasts from one re-solve to the next."""

    hints: Hints = Hints()  # noqa: RUF009
    standing: int = Standing.ESTABLISHED
    latest: Model | None = None
    """The last fit to the present record, whether it was played or not."""


@dataclass(frozen=True)
class Result:
    fit: Fit | None
    """The one to play. None if every fit contradicts `effect`."""
    ticks: Ticks
    """Those that it rests on."""
    contest: Contest
    cut: Cut | None
    regimes: tuple[Regime, ...]
    """The latest first."""
    evident: tuple[bool, ...]
    """For each input, whether its effect on the present plant stands out from the noise."""
    settled: tuple[bool, ...]
    """And whether the fit before gave the same response to it."""
    change: str | None
    """A change of the plant that people should hear of."""
    lost: tuple[int, ...]
    """The inputs that have lost their effect."""


def _opposed(fit: Fit | None, former: Model) -> bool:
    """No lower gain makes up for that, so the earlier model is of no use meanwhile."""
    ticks = 16 + 2 * int(former.dead_times.max())
    return fit is not None and bool(((fit.model.step_responses(ticks) * former.step_responses(ticks)).sum((0, 1)) < 0).any())


def compete(record: Record, contest: Contest, regimes: tuple[Regime, ...], suspect: int, priced: Array, settings: Settings) -> Result | None:
    """None if there is too little to go on. The plant is suspected to have changed `suspect` ticks ago, or 0."""
    plant, (hints, standing, latest) = settings.plant, (contest.hints, contest.standing, contest.latest)
    ticks, cut = record.ticks(plant), None

    def remembered(until: int, others: tuple[Regime, ...]) -> tuple[Regime, ...]:
        if latest is None or standing == Standing.CHALLENGED or until - before.epoch < _WORTH_KEEPING:
            return others
        return (Regime(before.until(until), contest.hints, latest), *others)[:MOST_REGIMES]

    before = record
    if latest and regimes and (back := returned(regimes, latest, ticks[len(ticks) - len(record.recent) :])):
        regime, others = regimes[back[0]], regimes[: back[0]] + regimes[back[0] + 1 :]
        cut = History(plant, settings.depth, regime.record).resumed(record.end - back[1], regime.hints.retention)
        regimes, record = remembered(cut.start, others), record.after(cut, LAGS, plant)
        hints, standing, latest, ticks = regime.hints, Standing.ESTABLISHED, regime.model, record.ticks(plant)
    found = identify(record, ticks, latest, hints, None if cut else suspect, settings)
    if found is None:
        return None
    if found.cut:
        cut, regimes = found.cut, remembered(found.cut.start, regimes)
        standing, record = Standing.CHALLENGED if regimes else standing, record.after(found.cut, LAGS, plant)

    fit, age = with_known_signs(found.fit, plant), record.end - record.epoch
    evident = appraisal.evident_inputs(fit, priced, settings) if fit else (False,) * plant.inputs
    settled = appraisal.settled_inputs(found.fit, latest, priced)
    former, change, lost = regimes[0] if regimes else None, None, ()
    if former and standing == Standing.CHALLENGED:
        unseen = np.flatnonzero(former.model.paths.any(0) & ~np.array(evident))
        ripe = former.model.exact or age >= 2 * LAGS or (all(settled) and _opposed(fit, former.model))
        if fit and ((ripe and not len(unseen)) or (age > RECENT_TICKS and any(evident))):
            standing = Standing.NEW
        else:
            ticks, lost = former.record.ticks(plant), tuple(unseen.tolist()) if age >= _FEWEST[1] else ()
            earlier = identify(former.record, ticks, former.model, former.hints, None, settings)
            fit = earlier and with_known_signs(earlier.fit, plant)
    if former and fit and standing == Standing.NEW:
        enough = _FEWEST[0] + int(former.model.dead_times.max()) if former.model.exact or not fit.model.exact else _FEWEST[1]
        if all(settled) and age >= enough and former.record.end - former.record.epoch >= _ESTABLISHED:
            change = appraisal.change_since(former.model, fit, plant)
        standing = Standing.ESTABLISHED if change or age > RECENT_TICKS else standing
    contest = replace(contest, hints=found.hints, standing=int(standing), latest=found.fit.model)
    return Result(fit, ticks, contest, cut, regimes, evident, settled, change, lost)
