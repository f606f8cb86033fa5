"""A re-solve, as a pure function of a snapshot: history → identify → Model → design → Policy."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Indices, Tree, Vector
from dapctl.costs import Cost, checked_cost
from dapctl.practical import appraisal
from dapctl.practical.characterise.anchor import anchored, straightened_plant
from dapctl.practical.compete import Contest, Result, compete
from dapctl.practical.default_cost import default_cost
from dapctl.practical.design.assemble import Design, Unstabilisable, design
from dapctl.practical.design.blur import MeanCost
from dapctl.practical.design.observer import observer
from dapctl.practical.design.problem import Problem
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.memory import Regime
from dapctl.practical.identify.stability import stable_version
from dapctl.practical.kernel.choice import packed_tables, pilot_for, present_load
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.repeats import holds
from dapctl.practical.run.probe import LONGEST, Doubts
from dapctl.practical.settings import Settings
from dapctl.practical.state import Revision
from dapctl.stored import model_tree

_FEWEST = 40, 120
"""Ticks that a model must rest on to show that the plant is unstable; and where a pole may stand in for a load step."""
_CONFIRMATIONS = 4
"""Re-solves in a row that must find the plant unstable before people are told."""
_WARM_UP = 16, 256
"""Ticks over which a new policy is run, beyond its model's lags, to find the state; and if the load wanders."""
_LATELY = 32


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    record: Record
    regimes: tuple[Regime, ...]
    contest: Contest
    costs: list[Cost]
    setpoint: Vector
    limited: Indices
    """The outputs that have had a floor or a ceiling."""
    price: Array
    """The usual scheduled price of each input."""
    suspect: int
    """Ticks for which the inputs have seemed to have no effect, or the opposite one."""
    watching: bool
    """Someone else controls the plant."""
    resting: Vector | None = None
    """The (x, u, d) to design for, if the plant is not linear. None: where it has lately been."""

    def __call__(self) -> Tree:
        with np.errstate(under="ignore", over="raise", invalid="raise", divide="raise"):
            if (resolved := resolve(self)) is None:
                return {}
        revision, report = resolved
        return {"report": report, "model": model_tree(revision.policy.model), "revision": LAYOUTS.pack(revision)}


def resolve(snapshot: Snapshot) -> tuple[Revision, Tree] | None:
    """The revision, and a report for people. None while there is too little to go on."""
    settings, record, plant = snapshot.settings, snapshot.record, snapshot.settings.plant
    priced = MeanCost(snapshot.costs[-1:], plant.states, plant.inputs).priced[: plant.states] | (not snapshot.costs)
    result = compete(record, snapshot.contest, snapshot.regimes, snapshot.suspect, priced.astype(float), settings)
    if result is None or result.fit is None:
        if result and record.end - record.epoch > _FEWEST[1]:
            raise ValueError("the data contradict plant.effect; check its signs, and the wiring")
        if snapshot.contest.latest is None and record.end > LONGEST:
            raise ValueError("too few readings to learn from; check for gaps, missing readings and refused steps")
        return None
    ticks, young = record.ticks(plant), result.fit.count < _FEWEST[0]
    found = anchored(
        result.fit,
        snapshot.resting or np.median(ticks[-_LATELY:].conditions, axis=0).tolist(),
        settings.unit,
        result.ticks,
    )
    fit, unstable = stable_version(found, settings, insist=young and not result.fit.model.exact)
    try:
        try:
            designed, costs = _designed(snapshot, fit, result.ticks, ticks)
        except Unstabilisable:  # No policy could hold that model, so it is of no use, even if it is right.
            fit, _ = stable_version(found, settings, insist=True)
            designed, costs = _designed(snapshot, fit, result.ticks, ticks)
    except Unstabilisable:
        if young:
            return None
        raise
    policy, model = designed.policy, fit.model
    pilot = pilot_for(policy, settings, tables := packed_tables(policy, settings))
    pilot.follow(_last(ticks, fit), begin=True)

    hints = replace(result.contest.hints, unstable=(result.contest.hints.unstable + 1) * unstable)
    doubts = Doubts(result.evident, result.settled, _worth_testing(designed, ticks, costs, settings))
    regimes = None if result.regimes is snapshot.regimes else result.regimes
    contest = replace(result.contest, hints=hints)
    revision = Revision(policy, pilot.track, record.end, doubts, contest, result.cut, regimes, tables)
    confirmed = hints.unstable >= _CONFIRMATIONS and fit.count >= _FEWEST[not model.exact]
    report = _report(designed, fit, result) | ({"warning": appraisal.instability(plant)} if confirmed else {})
    if snapshot.watching:
        report |= appraisal.comparison(ticks, costs, policy if all(result.evident) else None, settings)
    return revision, report


def _designed(snapshot: Snapshot, fit: Fit, fitted: Ticks, ticks: Ticks) -> tuple[Design, list[Cost]]:
    """`fitted` are the ticks that the fit rests on, and `ticks` lead up to the present."""
    model, sensor_holds, setpoint = fit.model, holds(fitted.x), np.array([snapshot.setpoint])
    settings = replace(snapshot.settings, plant=straightened_plant(snapshot.settings.plant, model))
    if characteriser := model.characteriser:
        fitted, ticks = fitted.straightened(characteriser), ticks.straightened(characteriser)
        setpoint = characteriser.outputs(setpoint)
    dx, du, dynamics = model.states, model.inputs, Dynamics.of(model)
    filtering = observer(model, dynamics, fit.standardised, fit.wandering)
    load = present_load(model, dynamics, filtering, settings.noise_bound, _last(ticks, fit))
    d = np.nan_to_num((ticks.d[-1] - model.centre[dx + du :]) / model.scale[dx + du :])
    conditions = np.concatenate([load, d, (setpoint[0] - model.centre[:dx]) / model.scale[:dx], [1.0]])
    costs = snapshot.costs or [default_cost(model, settings.unit)]
    if snapshot.price.any():
        charge = checked_cost({"kind": "linear", "on": "u", "weight": snapshot.price}, dx, du)
        costs = [cost + charge for cost in costs]
    problem = Problem(settings, fit, dynamics, filtering, MeanCost(costs, dx, du), conditions, fitted)
    return design(problem, snapshot.limited, snapshot.price, sensor_holds), costs


def _last(ticks: Ticks, fit: Fit) -> Ticks:
    return ticks[-fit.model.lags - _WARM_UP[fit.wandering] :]


def _worth_testing(designed: Design, ticks: Ticks, costs: list[Cost], settings: Settings) -> tuple[bool, ...]:
    """For each input, whether the loop now loses more than a test would cost: a departure v costs vᵀGv a tick."""
    loss = (appraisal.mean_cost(ticks[-_LATELY:], costs) or 0.0) - designed.predicted_cost
    prices = np.diag(designed.policy.robust.law.gains[0].G) * (settings.probe / settings.unit) ** 2
    return tuple((loss > prices).tolist())


def _report(designed: Design, fit: Fit, result: Result) -> Tree:
    names = " and ".join(result.ticks.plant.u_signals[j].name for j in result.lost)
    return {
        "gap": designed.gap,
        "predicted_cost": designed.predicted_cost,
        "samples": fit.count,
        "lags": fit.model.lags,
        "confidence": max(1 - fit.relative_error, 0.0),
        "caution": designed.caution,
        "sensitivity": designed.shaped.sensitivity,
        "response_share": designed.shaped.share,
        "change": result.change,
        "warning": f"no effect of {names} can be seen any more; check the actuator. The model is kept"
        if names
        else None,
        "observed_cost": None,
        "predicted_saving": None,
    }
