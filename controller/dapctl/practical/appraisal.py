"""What people, and the test signal, should know about a fit and a policy."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from dapctl.arrays import Array, Tree
from dapctl.config.plant import PlantConfig
from dapctl.costs import Cost
from dapctl.costs.batch import CostBatch
from dapctl.loop.limits import Limits
from dapctl.model import Model
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.kernel.choice import pilot_for
from dapctl.practical.policy import Policy
from dapctl.practical.run.compensator import Compensator
from dapctl.practical.settings import Settings

_JUDGED_TICKS = 1024
_NOTEWORTHY = 0.4
"""The relative change of a step response that people should hear of."""
_SURE = 3.0
_CHANCE = 0.02
_AGREEMENT = 0.25
"""The relative difference of two step responses that count as the same."""
_OWN_SHARE = 0.1
"""Of the first test signal."""
_AMPLE = 200
"""Ticks that need no earlier model to confirm them."""


def instability(plant: PlantConfig) -> str:
    if plant.has_gain:
        return "by the data, the plant is unstable under plant.gain; the base policy needs a stabilising one"
    return "by the data, the plant is unstable and has no gain; set a stabilising plant.gain to fall back to"


def evident_inputs(fit: Fit, priced: Array, settings: Settings) -> tuple[bool, ...]:
    """Whether each input's effect is too large to be chance.

    Where the readings are the state, no effect can hide. Once the inputs together have shown one, a weak input is
    left to optimism, provided that it has moved on its own, apart from the states and the other inputs.
    Otherwise, if the base gain feeds `priced` outputs back to an input, one of those must be seen to respond to it.
    """
    statistic, freedom = fit.evidence.copy()
    if fit.model.exact:
        first = len(fit.model.a) * fit.model.states
        own = 1 / np.diag(fit.inverse_gram)[first : first + fit.model.inputs] - settings.ridge_model
        statistic[:], freedom[:] = statistic.sum() * (own >= _OWN_SHARE * settings.probe_ticks), freedom.sum()
    else:
        fed_back = (np.transpose(settings.plant.gain) != 0) & (priced[:, None] > 0)
        statistic *= ~fed_back.any(0) | (fed_back & fit.model.paths).any(0)
    return tuple((chdtrc(np.maximum(freedom, 1), statistic) < _CHANCE).tolist())


def settled_inputs(fit: Fit, last: Model | None, priced: Array) -> tuple[bool, ...]:
    """Whether the last model, which had not seen the latest ticks, gave about the same response to each input.

    The comparison runs for twice the dead time and a few ticks more: as far ahead as feedback looks. No input is
    settled while there is one to spare and a `priced` output has yet to respond.
    """
    model = fit.model
    if model.exact and (last is None or last.exact):
        return (True,) * model.inputs
    responding = np.count_nonzero(model.paths[priced > 0], axis=1) > 0
    if responding.sum() < min(len(responding), model.inputs):
        return (False,) * model.inputs
    if last is None:
        return (fit.count >= _AMPLE,) * model.inputs
    ticks = 2 * int(model.dead_times[:, : model.inputs].max()) + 8
    now, before = (one.step_responses(ticks) / model.scale[: model.states, None] for one in (model, last))
    agree = ((now - before) ** 2).sum((0, 1)) <= _AGREEMENT**2 * (now**2).sum((0, 1))
    return tuple(agree[: model.inputs].tolist())


def change_since(former: Model, fit: Fit, plant: PlantConfig) -> str | None:
    """In words, if the response to an input now differs from an earlier model's: surely, and by much."""
    model, inputs = fit.model, fit.model.inputs
    ticks = 2 * int(max(one.dead_times.max() for one in (former, model))) + 8
    # Only an effect that was known can change. One that is newly found is just learning.
    weights = former.paths / (model.scale[: model.states] * np.sqrt(np.diag(fit.scatter)))[:, None]

    def responses(one: Model) -> Array:
        weighted: Array = one.step_responses(ticks)[..., :inputs] * weights
        return weighted

    old, new = responses(former), responses(model)
    change = np.linalg.norm(new - old, axis=(0, 1))
    large = change > _NOTEWORTHY * np.linalg.norm([old, new], axis=(1, 2)).max(0)
    if not large.any():
        return None
    draws = [model.coefficients + sign * deviation for deviation in fit.deviations(4) for sign in (1, -1)]
    drawn = [responses(fit.with_coefficients(draw).model) - new for draw in draws]
    error = np.sqrt((np.linalg.norm(drawn, axis=(1, 2)) ** 2).mean(0))
    changed = np.flatnonzero(large & (change > _SURE * error))
    if not len(changed):
        return None
    return f"the effect of {plant.u_signals[changed[0]].name if len(changed) == 1 else 'the inputs'} has changed"


def comparison(ticks: Ticks, costs: Sequence[Cost], policy: Policy | None, settings: Settings) -> Tree:
    """The cost of the last ticks; and with a policy, what it would have been had that been in control."""
    seen = ticks[max(len(ticks) - _JUDGED_TICKS, 0) :]
    if (observed := mean_cost(seen, costs)) is None:
        return {}
    predicted = mean_cost(_rerun(seen, policy, settings), costs) if policy else None
    if predicted is None or not observed:
        return {"observed_cost": observed}
    saving = (observed - predicted) / abs(observed)
    return {"observed_cost": observed, "predicted_cost": predicted, "predicted_saving": saving}


def mean_cost(ticks: Ticks, costs: Sequence[Cost]) -> float | None:
    """Over the ticks whose readings and action are known."""
    x, u = (ticks.readings - ticks.setpoint)[:-1], ticks.applied
    signals = np.hstack([x, u[1:], np.diff(u, axis=0)])
    signals = signals[ticks.linked[1:] & np.isfinite(x).all(1)]
    if not len(signals):
        return None
    batch = CostBatch(costs, ticks.plant.states, ticks.plant.inputs)
    # Signals are dealt to the costs in turn; the last round is filled up from the start.
    rounds = -(-len(signals) // batch.size)
    return float(batch.evaluate(np.resize(signals, (rounds, batch.size, signals.shape[1])))[0].mean())


def _rerun(ticks: Ticks, policy: Policy, settings: Settings) -> Ticks:
    """The same ticks under the policy: the readings, plus the model's response to the difference in the actions."""
    model, pilot, limits = policy.model, pilot_for(policy, settings), Limits(ticks.plant)
    dynamics, mine, dx = Dynamics.of(model), Ticks(ticks.table.copy(), ticks.plant), model.states
    characteriser = model.characteriser or Characteriser.linear(dx, model.inputs)
    theirs = Compensator(model, dynamics, characteriser)
    difference, u, d = np.zeros(len(dynamics.A)), ticks.applied[0].tolist(), ticks.d[0].tolist()
    for t, linked in enumerate(ticks.linked.tolist()):
        u = u if linked else ticks.applied[t].tolist()
        z, recorded = (theirs.step if linked else theirs.begin)(
            ticks.readings[t].tolist(), ticks.applied[t].tolist(), d
        )
        own = pilot.straightened(u, d)
        difference = linked * (dynamics.A @ difference + dynamics.B @ (np.subtract(own, recorded) / settings.unit))
        mine.x[t], mine.applied[t] = characteriser.readings((z + model.scale[:dx] * difference[:dx])[None]), u
        (pilot.step if linked else pilot.begin)(mine.x[t].tolist(), u, d)
        d = ticks.d[t].tolist()
        u = limits.apply(pilot.act(u, d, ticks.setpoint[t].tolist()), u)
    return mine
