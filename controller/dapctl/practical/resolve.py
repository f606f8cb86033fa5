"""A re-solve, as a pure function of a snapshot: history → identify → Model → design → Policy."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Indices, Tree, Vector
from dapctl.costs import Cost, checked_cost
from dapctl.model import Model
from dapctl.practical import appraisal
from dapctl.practical.default_cost import default_cost
from dapctl.practical.design.assemble import Design, Unstabilisable, design
from dapctl.practical.design.blur import MeanCost
from dapctl.practical.design.observer import observer
from dapctl.practical.design.problem import Problem
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import RECENT_TICKS, SKIPPED, Cut, Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.select import Hints, identify
from dapctl.practical.identify.stability import stable_version
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.policy import Observer
from dapctl.practical.repeats import patiences
from dapctl.practical.run.estimator import Estimator, follow
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.probe import LONGEST
from dapctl.practical.settings import Settings
from dapctl.practical.state import Revision
from dapctl.stored import model_tree

_FEWEST = 40
"""Ticks that a model must rest on before it can show that the plant has changed, or is unstable."""
_FEWEST_BY_OUTPUTS = 120
"""The same where a pole may stand in for a load step, or a dead time may hide an effect."""
_ESTABLISHED = 300
"""Ticks that a model must have seen before it counts as what the plant was."""
_CONFIRMATIONS = 4
"""Re-solves in a row that must find the plant unstable before people are told."""
_WARM_UP = 256
"""Ticks over which a new estimator is run, beyond its model's lags, to find the present state."""


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    record: Record
    costs: list[Cost]
    setpoint: Vector
    limited: Indices
    """The outputs that have had a floor or a ceiling."""
    price: Array
    """The usual scheduled price of each input."""
    last: Model | None
    """The model in use."""
    former: Model | None
    hints: Hints
    suspect: int
    """Ticks since an upset that has left an input at its limit, as a reversed actuator would; or 0."""
    watching: bool
    """Someone else controls the plant."""

    def __call__(self) -> Tree:
        with np.errstate(under="ignore", over="raise", invalid="raise", divide="raise"):
            if (resolved := resolve(self)) is None:
                return {}
        revision, report = resolved
        return {"report": report, "model": model_tree(revision.policy.model), "revision": LAYOUTS.pack(revision)}


def resolve(snapshot: Snapshot) -> tuple[Revision, Tree] | None:
    """The revision, and a report for people. None while there is too little to go on."""
    settings, record, plant = snapshot.settings, snapshot.record, snapshot.settings.plant
    ticks = record.ticks(plant)
    found = identify(record, ticks, snapshot.last, snapshot.hints, snapshot.suspect, settings)
    if found is None:
        if snapshot.last is None and record.end > LONGEST:
            raise ValueError("too few readings to learn from; check for gaps, missing readings and refused steps")
        return None
    fit, unstable = stable_version(found.fit, settings, insist=not found.fit.model.exact and found.fit.count < _FEWEST)
    try:
        designed, costs, estimate = _designed(snapshot, fit, ticks)
    except Unstabilisable:
        # No policy could hold that model, so it is of no use, even if it is right.
        fit, _ = stable_version(found.fit, settings, insist=True)
        try:
            designed, costs, estimate = _designed(snapshot, fit, ticks)
        except Unstabilisable:
            if fit.count < _FEWEST:
                return None
            raise
    policy, model = designed.policy, fit.model

    evident, settled = (
        appraisal.evident_inputs(fit, policy.priced, settings),
        appraisal.settled_inputs(fit, snapshot.last, policy.priced),
    )
    hints = replace(found.hints, unstable=(found.hints.unstable + 1) * unstable)
    former, change = _verdict(snapshot, found.cut, fit, all(settled))
    revision = Revision(
        policy=policy,
        estimate=estimate,
        end=record.end,
        evident=evident,
        settled=settled,
        hints=hints,
        cut=found.cut,
        former=former,
    )
    confirmed = hints.unstable >= _CONFIRMATIONS and fit.count >= (_FEWEST if model.exact else _FEWEST_BY_OUTPUTS)
    report = {
        "gap": designed.gap,
        "predicted_cost": designed.predicted_cost,
        "samples": fit.count,
        "lags": model.lags,
        "confidence": appraisal.confidence(fit),
        "caution": designed.caution,
        "change": change,
        "warning": appraisal.instability(plant) if confirmed else None,
        "observed_cost": None,
        "predicted_saving": None,
    }
    if snapshot.watching:
        report |= appraisal.comparison(ticks, costs, policy if all(evident) else None, settings)
    return revision, report


def _designed(snapshot: Snapshot, fit: Fit, ticks: Ticks) -> tuple[Design, list[Cost], Estimate]:
    settings, model = snapshot.settings, fit.model
    dx, du, dynamics = model.states, model.inputs, Dynamics.of(model)
    filtering = observer(model, dynamics, fit.standardised, wandering=fit.wandering, patience=patiences(ticks.x))
    d = np.nan_to_num((ticks.d[-1] - model.centre[dx + du :]) / model.scale[dx + du :])
    estimator = _warmed_up(model, dynamics, filtering, ticks, settings)
    conditions = np.concatenate(
        [estimator.values[:dx], d, (snapshot.setpoint - model.centre[:dx]) / model.scale[:dx], [1.0]]
    )
    costs = snapshot.costs or [default_cost(model, settings.unit)]
    if snapshot.price.any():
        charge = checked_cost({"kind": "linear", "on": "u", "weight": snapshot.price}, dx, du)
        costs = [cost + charge for cost in costs]
    problem = Problem(settings, fit, dynamics, filtering, MeanCost(costs, dx, du), conditions, _hold(ticks))
    designed = design(problem, snapshot.limited, snapshot.price)
    if designed.policy.observer is not filtering:
        estimator = _warmed_up(model, dynamics, designed.policy.observer, ticks, settings)
    return designed, costs, estimator.state()


def _verdict(snapshot: Snapshot, cut: Cut | None, fit: Fit, settled: bool) -> tuple[Model | None, str | None]:
    """The model from before a cut, while that is still to be judged; and the change, if people should hear of it.

    Forgetting is cheap, but a warning is not. A change is reported once, when a settled model has confirmed it.
    A model that moves without a cut is just getting better.
    """
    record, former = snapshot.record, snapshot.former
    if cut and former is None and record.end - record.epoch >= _ESTABLISHED:
        former = snapshot.last
    age = record.end - (cut.start if cut else record.epoch)
    if former is None or (age > RECENT_TICKS and not cut):
        return None, None
    # A young regression knows nothing of the dead times that a fit by outputs had found.
    enough = _FEWEST + int(former.dead_times.max()) if former.exact or not fit.model.exact else _FEWEST_BY_OUTPUTS
    change = appraisal.change_since(former, fit, snapshot.settings.plant) if settled and age >= enough else None
    return None if change else former, change


def _warmed_up(model: Model, dynamics: Dynamics, filtering: Observer, ticks: Ticks, settings: Settings) -> Estimator:
    """Exact readings of a plant with a steady load give its state at once."""
    estimator = Estimator(model, dynamics, filtering, settings.noise_bound)
    follow(estimator, ticks[-model.lags - (_WARM_UP if filtering.wandering else 8) :], begin=True)
    return estimator


def _hold(ticks: Ticks) -> int:
    """The ticks from one step to the next that are seldom exceeded."""
    steps = np.flatnonzero(ticks.link[-_WARM_UP:] != SKIPPED)
    return int(np.quantile(np.diff(steps), 0.9)) if len(steps) > 1 else 1
