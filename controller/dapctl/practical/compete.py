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
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.practical import appraisal
from dapctl.practical.history import RECENT_TICKS, Cut, History, Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.hints import Hints
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.memory import MOST_REGIMES, Regime, returned, unlike
from dapctl.practical.identify.select import identify
from dapctl.practical.identify.signs import opposed, with_known_signs
from dapctl.practical.settings import Settings

_CLEAR = 0.25
"""The relative standard error up to which a challenger's effect is clear."""
_FEEBLE = 0.25
"""Of an effect. So slight a one the other way is that of a dead input, which feedback has moved against a load."""
_WORTH_KEEPING = 64
"""Ticks."""
_ESTABLISHED = 300
"""Ticks that a model must have seen before it counts as what the plant was."""
_CONFIRMING = 3 * RECENT_TICKS
"""Ticks for which a change may yet become sure. It can be found as late as `RECENT_TICKS` after it."""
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


def compete(
    record: Record, contest: Contest, regimes: tuple[Regime, ...], suspect: int, priced: Array, settings: Settings
) -> Result | None:
    """None if there is too little to go on. The model in use has been `suspect` for so many ticks."""
    plant, field = settings.plant, _Field(record, contest, regimes, None)
    field = field.recalled(settings)
    ticks, latest = field.record.ticks(plant), field.contest.latest
    found = identify(field.record, ticks, latest, field.contest.hints, None if field.cut else suspect, settings)
    if found is None:
        return None
    field = field.challenged(found.cut, plant) if found.cut else field
    fit, age = with_known_signs(found.fit, plant), field.record.end - field.record.epoch
    evident = appraisal.evident_inputs(fit, priced, settings) if fit else (False,) * plant.inputs
    settled = appraisal.settled_inputs(found.fit, latest, priced)

    standing, change, lost = field.contest.standing, None, np.zeros(0, dtype=int)
    feeble = (
        opposed(field.regimes[0].model, fit.model, below=_FEEBLE)
        if standing and fit
        else np.zeros(plant.inputs, dtype=bool)
    )
    if standing == Standing.CHALLENGED or (feeble.any() and age <= RECENT_TICKS):
        former, standing = field.regimes[0], Standing.CHALLENGED
        unseen = np.flatnonzero(former.model.paths.any(0) & (~np.array(evident) | feeble))
        ripe = (
            fit is not None and not len(unseen) and _ripe(fit, former.model, age, all(settled), first=bool(field.cut))
        )
        if ripe or (age > RECENT_TICKS and any(evident)):
            standing = Standing.NEW
        else:
            ticks, lost = former.record.ticks(plant), unseen if age >= _FEWEST[1] else lost
            known = former.record.end - former.record.epoch  # Its ticks have nothing new to be searched for.
            hints = replace(former.hints, searched=known, extended=known, excitation=(np.inf,))
            earlier = identify(former.record, ticks, former.model, hints, None, settings)
            fit = with_known_signs(earlier.fit, plant) if earlier else None
    if standing == Standing.NEW and fit:
        change = _news(field.regimes[0], fit, age, plant) if all(settled) else None
        standing = Standing.ESTABLISHED if change or age > _CONFIRMING else standing
    contest = Contest(found.hints, int(standing), found.fit.model)
    return Result(fit, ticks, contest, field.cut, field.regimes, evident, settled, change, tuple(lost.tolist()))


@dataclass(frozen=True)
class _Field:
    """The entrants' records."""

    record: Record
    contest: Contest
    regimes: tuple[Regime, ...]
    cut: Cut | None

    def recalled(self, settings: Settings) -> "_Field":
        """With the record of an earlier model taken up again, if that predicts the last ticks best."""
        plant, record, latest = settings.plant, self.record, self.contest.latest
        if latest is None:
            return self
        back = returned(self.regimes, latest, ticks := Ticks(record.recent, plant))
        if not back and self.contest.standing == Standing.CHALLENGED:  # The challenger may be an old acquaintance.
            known = tuple(regime for regime in self.regimes[1:] if not unlike(regime.model, latest).any())
            back = returned(known, self.regimes[0].model, ticks)
        if not back:
            return self
        regime, span = back
        cut = History(plant, settings.depth, regime.record).resumed(record.end - span, regime.hints.retention)
        others = self._remembered(cut, tuple(other for other in self.regimes if other is not regime))
        return _Field(record.after(cut, LAGS, plant), Contest(regime.hints, latest=regime.model), others, cut)

    def challenged(self, cut: Cut, plant: PlantConfig) -> "_Field":
        regimes = self._remembered(cut, self.regimes)
        contest = replace(self.contest, standing=Standing.CHALLENGED) if regimes else self.contest
        return _Field(self.record.after(cut, LAGS, plant), contest, regimes, cut)

    def _remembered(self, cut: Cut, others: tuple[Regime, ...]) -> tuple[Regime, ...]:
        """With what the cut ends, if that has served."""
        contest, brief = self.contest, cut.start - self.record.epoch < _WORTH_KEEPING
        if contest.latest is None or contest.standing == Standing.CHALLENGED or brief:
            return others
        return (Regime(self.record.until(cut.start), contest.hints, contest.latest), *others)[:MOST_REGIMES]


def _ripe(fit: Fit, former: Model, age: int, settled: bool, *, first: bool) -> bool:
    """Whether a challenger may take over. The supervisor makes up for a change of gain or of timing meanwhile, so one
    that has to find dead times can wait for them; but not where the effect is now the opposite one.
    That takes a second fit, though, as the `first` may have taken a load for it.
    """
    turned = opposed(former, fit.model).any()
    if former.exact:
        return not (turned and first)
    return bool(settled and fit.relative_error < _CLEAR and (age >= 2 * LAGS or turned))


def _news(former: Regime, fit: Fit, age: int, plant: PlantConfig) -> str | None:
    """A cut is cheap, but a warning is not. It takes a model that was established, and a new one that has had time."""
    hidden = fit.model.exact and not former.model.exact
    enough = _FEWEST[1] if hidden else _FEWEST[0] + int(former.model.dead_times.max())
    known = former.record.end - former.record.epoch >= _ESTABLISHED
    return appraisal.change_since(former.model, fit, plant) if known and age >= enough else None
