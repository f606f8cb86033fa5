"""A re-solve: a pure function from a snapshot to a plan."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Tree, Vector
from dapctl.costs import Cost, checked_cost
from dapctl.practical import appraisal
from dapctl.practical.design.blur import MeanCost
from dapctl.practical.design.gain import centre, gentler_gains
from dapctl.practical.design.problem import Problem
from dapctl.practical.design.response import response
from dapctl.practical.identify.change import find_change
from dapctl.practical.identify.fit import Fit, fit
from dapctl.practical.identify.history import Archive, Ticks
from dapctl.practical.identify.noise import Noise
from dapctl.practical.identify.order import best_lags
from dapctl.practical.identify.stability import stable_version
from dapctl.practical.settings import Settings

_JUDGED_TICKS = 1024


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    archive: Archive
    ticks: Ticks
    start: int
    """How many ticks came before `ticks`."""
    costs: list[Cost]
    setpoint: Vector
    last: Tree | None
    """The plan in use."""
    watching: bool
    """Someone else controls the plant."""

    def __call__(self) -> Tree:
        with np.errstate(under="ignore", over="raise", invalid="raise", divide="raise"):
            return resolve(self)


def resolve(snapshot: Snapshot) -> Tree:
    settings, archive, last = snapshot.settings, snapshot.archive, snapshot.last
    rows, times = snapshot.ticks.transitions(settings.depth)
    data = archive.plus(rows)
    if data.count < 3 or not data.rows[:, 0].any():
        raise ValueError("too few ticks in a row to learn from; check for gaps and refused steps")
    lags, cut = best_lags(data, settings), None
    change = last and find_change(archive, rows, last, lags, settings)
    if change:
        rows, times = rows[change.first :], times[change.first :]
        start = snapshot.start + int(times[0]) - settings.plant.lags
        cut = {"archive": change.before.rows, "count": change.before.count, "start": start}
        data = change.before.plus(rows)
        lags = best_lags(data, settings)
    columns, settings = settings.columns(lags), settings.with_lags(lags)
    plant, rows, data = settings.plant, rows[:, columns], Archive(data.rows[:, columns], data.count)

    fitted, evidence = stable_version(fit(data, settings), settings)
    residuals = fitted.residuals(rows)
    costs = snapshot.costs or [_default_cost(fitted, settings)]
    noise = Noise.of(fitted, residuals, data.count)
    problem = Problem(settings, fitted, noise, MeanCost(costs, plant.states, plant.inputs), np.array(snapshot.setpoint))
    plan = _design(problem, last)

    excited = appraisal.is_excited(fitted, settings)
    report = plan["report"] | {
        "samples": data.count,
        "lags": plant.lags,
        "confidence": appraisal.confidence(fitted, plant),
        "change": change and change.what,
        "warning": appraisal.instability(evidence, plant) if excited else None,
        "observed_cost": None,
        "predicted_saving": None,
    }
    plan |= {"report": report, "cut": cut, "samples": data.count, "excited": excited}
    if snapshot.watching and len(times) > 1:
        judged = snapshot.ticks.table[times[-_JUDGED_TICKS:]]
        seen = Ticks(judged, plant)
        report["observed_cost"] = observed = appraisal.mean_cost(seen, costs)
        if excited:
            mine = appraisal.rerun(seen, residuals[1 - len(judged) :] * problem.x_scale, plan)
            report["predicted_cost"] = predicted = appraisal.mean_cost(mine, costs)
            report["predicted_saving"] = (observed - predicted) / abs(observed) if observed else None
    return plan


def _design(problem: Problem, last: Tree | None) -> Tree:
    """The optimistic policy, in plant units."""
    settings, fitted = problem.settings, problem.fit
    plant, unit, x_scale = settings.plant, settings.unit, problem.x_scale
    past_actions = max(plant.lags - 1, 1)
    scale = np.concatenate([*[x_scale] * plant.lags, *[unit] * (past_actions + 1)])
    origin = np.concatenate([*[problem.x_centre] * plant.lags, *[problem.u_centre] * (past_actions + 1)])
    if last is None or last["lags"] != plant.lags:
        spread, steady = np.eye(len(scale)), np.zeros(len(scale))
    else:
        spread, steady = last["covariance"] / np.outer(scale, scale), (last["steady"] - origin) / scale

    found = centre(problem, spread, steady)
    offsets, loop = found.offsets, found.offsets.loop
    v, pressure, of_offset = offsets.optimistic(found.greedy)
    M, of_response = response(problem, loop, found.regulator)

    spread = loop.lift @ loop.spread(problem.noise.covariance) @ loop.lift.T
    exposure = problem.exposure @ loop.dynamics.regressors.T / fitted.scale[: -plant.states]
    by_input = np.array(np.hsplit(fitted.slopes[:, plant.lags * plant.states :], plant.lags))
    gaps = of_offset.gap, of_response.gap
    return {
        "model": fitted.theta,
        "lags": plant.lags,
        "K": unit[:, None] * loop.K / scale[: -plant.inputs],
        "gentler": [unit[:, None] * K / scale[: -plant.inputs] for K in gentler_gains(problem, found)],
        "M": unit[:, None] * M / np.tile(x_scale, settings.memory),
        "state_centre": origin[: -plant.inputs],
        "u_centre": problem.u_centre,
        "follower": offsets.follower(v, pressure, found.regulator.G),
        "pinned": np.sign(pressure),
        "leverage": np.linalg.norm(problem.noise.gauge @ by_input, axis=(0, 1)) / unit,
        "gauge": problem.noise.gauge / x_scale,
        "noise_bound": settings.noise_bound,
        "exposure": np.c_[exposure, -exposure @ fitted.centre[: -plant.states]],
        "spread": x_scale * np.sqrt(np.maximum(np.diag(spread)[: plant.states], 1.0)),
        "covariance": spread * np.outer(scale, scale),
        "steady": origin + scale * offsets.steady(found.greedy),
        "report": {
            "gap": None if None in gaps else float(sum(filter(None, gaps))),
            "predicted_cost": float(offsets.cost.evaluate(offsets.signal(v[None]), problem.to_signal)[0][0]),
        },
    }


def _default_cost(fitted: Fit, settings: Settings) -> Cost:
    """Until a cost is known: hold the setpoint, and move the inputs gently."""
    plant = settings.plant
    terms = [
        {"kind": "quadratic", "on": "x", "weight": fitted.scale[: plant.states] ** -2.0},
        {"kind": "quadratic", "on": "du", "weight": settings.unit**-2.0},
    ]
    return checked_cost(terms, plant.states, plant.inputs)
