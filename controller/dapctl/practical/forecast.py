"""What a model would have predicted along a recording."""

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.practical.design.observer import observer
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.filters import filled
from dapctl.practical.kernel.choice import estimator_for


def forecasts(model: Model, xs: Array, drives: Array, horizon: int) -> Array:
    """x[t+k] from the readings up to tick t and the recorded (u, d), indexed [k − 1, t, output].

    Row t of `drives` followed row t of `xs`. Rows of NaN are gaps, and a forecast that would cross one is NaN.
    """
    dynamics, dx, du = Dynamics.of(model), model.states, model.inputs
    if characteriser := model.characteriser:
        xs, drives = characteriser.outputs(xs), _straightened(characteriser, xs, drives)
    estimator = estimator_for(model, dynamics, observer(model, dynamics, np.zeros((0, dx)), wandering=True), np.inf)
    size = len(dynamics.transition)
    states, known = np.full((len(xs), size), np.nan), np.isfinite(drives.sum(1))
    for t in np.flatnonzero(known):
        linked = t > 0 and known[t - 1]
        before = drives[t - 1 if linked else t].tolist()
        (estimator.step if linked else estimator.begin)(xs[t].tolist(), before[:du], before[du:])
        states[t] = estimator.values[:size]
    scaled = np.pad((drives - model.centre[dx:]) / model.scale[dx:], ((0, horizon), (0, 0)), constant_values=np.nan)
    predicted = []
    for k in range(horizon):
        states = np.hstack([states, scaled[k : k + len(xs)]]) @ dynamics.transition.T
        z = model.centre[:dx] + model.scale[:dx] * states[:, dx : 2 * dx]
        predicted.append(characteriser.readings(z) if characteriser else z)
    return np.array(predicted)


def _straightened(characteriser: Characteriser, xs: Array, drives: Array) -> Array:
    signals, known = filled(np.hstack([xs, drives])), np.isfinite(drives.sum(1))
    actions = characteriser.actions(signals, known & np.r_[False, known[:-1]])
    return np.hstack([np.where(known[:, None], actions, np.nan), drives[:, actions.shape[1] :]])
