"""What people should know about a fit and a policy."""

from collections.abc import Sequence

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config.plant import PlantConfig
from dapctl.costs import Cost
from dapctl.costs.batch import CostBatch
from dapctl.loop.limits import Limits
from dapctl.model import Model
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.history import Ticks
from dapctl.practical.identify.stability import DISPROOF, SUSPECT
from dapctl.practical.run.policy import Policy
from dapctl.practical.settings import Settings


def instability(evidence: float, plant: PlantConfig) -> str | None:
    """A warning for so many standard errors of evidence that the base policy leaves a mode that grows."""
    if evidence < SUSPECT:
        return None
    verdict = f"by the data, the plant {'is' if evidence >= DISPROOF else 'may be'} unstable"
    if np.any(plant.gain):
        return f"{verdict} under plant.gain; the base policy needs a stabilising one to fall back to"
    return f"{verdict} and has no gain; set a stabilising plant.gain to fall back to"


def confidence(fit: Fit, plant: PlantConfig) -> float:
    """One less the relative standard error of the inputs' fitted effect, or 0."""
    inputs, variance = slice(plant.lags * plant.states, None), np.diag(fit.noise)
    effect = (fit.slopes[:, inputs] ** 2).sum(1) @ (1 / variance)
    error = len(variance) * np.trace(np.linalg.inv(fit.scatter + 1e-9 * np.eye(len(fit.scatter)))[inputs, inputs])
    return max(0.0, 1 - float(np.sqrt(error / (effect + 1e-12 * error))))


def is_excited(fit: Fit, settings: Settings) -> bool:
    """Whether each input has moved on its own, apart from the states and the other inputs, about as much as a probe."""
    first = settings.plant.lags * settings.plant.states
    inverse = np.linalg.inv(fit.scatter + 1e-9 * (1 + np.trace(fit.scatter)) * np.eye(len(fit.scatter)))
    moved = 1 / np.diag(inverse)[first : first + settings.plant.inputs]
    return bool((moved[settings.probe > 0] >= settings.probe_ticks / 8).all())


def mean_cost(ticks: Ticks, costs: Sequence[Cost]) -> float:
    """Over the ticks whose action is known."""
    x, u = (ticks.x - ticks.setpoint)[:-1], ticks.applied
    signals = np.hstack([x, u[1:], np.diff(u, axis=0)])
    batch = CostBatch(costs, ticks.plant.states, ticks.plant.inputs)
    # Signals are dealt to the costs in turn; the last round is filled up from the start.
    rounds = -(-len(signals) // batch.size)
    return float(batch.evaluate(np.resize(signals, (rounds, batch.size, signals.shape[1])))[0].mean())


def rerun(ticks: Ticks, disturbances: Array, plan: Tree) -> Ticks:
    """The same ticks had the plan's policy been in control, by its model. Disturbance t leads to tick t + 1."""
    plant, L = ticks.plant, ticks.plant.lags
    mine = Ticks(np.vstack([*[ticks.table[:1]] * L, ticks.table[1:]]), plant)
    model, limits, xs, us = Model(plan["model"], L), Limits(plant), mine.x, mine.applied
    setpoints = mine.setpoint.tolist()
    policy = Policy(plan, plant, setpoints[0])
    for t, w in enumerate(disturbances, L - 1):
        if t and setpoints[t] != setpoints[t - 1]:
            policy.aim(setpoints[t])
        act, applied = policy.step if t >= L else policy.begin, us[t].tolist()
        us[t + 1] = limits.apply(act(xs[t].tolist(), applied), applied)
        xs[t + 1] = model.predict(xs[t + 1 - L : t + 1], us[t + 2 - L : t + 2]) + w
    return mine[L - 1 :]
