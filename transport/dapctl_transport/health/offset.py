"""An error that stays, while the controller has room to remove it."""

from dataclasses import replace

import numpy as np

from dapctl_transport.health.evidence import Evidence, amount
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.record import Span
from dapctl_transport.health.series import past, regress, standing

_SHORTEST = 100
"""Steps on one side of the setpoint before anything is said, beyond the dead time."""
_LONG = 6
"""So many times as long, if the controller is still at work."""
_PATIENCE = 12
"""An error is on its way out if it is gone within so many times those steps."""
_INTEGRAL = 0.1
"""The least integral action that counts: its move over the steps judged, as a share of the proportional one."""
_WORTH = 0.75
"""The share of the cost that must remain, for an offset to be the cost's own choice."""


def offset(seen: Evidence, i: int, before: Finding | None) -> Finding | None:
    """One that was found `before` stays while the error does, however that moves."""
    shortest = _SHORTEST + seen.delay
    if before and (error := seen.persisting(i, shortest)):
        return replace(before, words=_words(seen, i, error))
    if not _lasting(seen, i, shortest):
        return None
    j, sign = seen.wire(i)
    steps = max(shortest, seen.patience(j))
    span = seen.recent(steps)
    if working := _integrates(span, i, j):
        steps *= _LONG
    error, side = _lasting(seen, i, steps), seen.sides(span, j)[-1]
    if not error or side * sign * error < 0 or not seen.minds(i, error) or not _avoidable(seen, span, shortest):
        return None
    if (
        working
        and np.ptp([third.mean() for third in np.array_split(seen.recent(steps).errors[:, i], 3)]) > abs(error) / 4
    ):
        return None
    if not seen.manual:
        cause = "withheld"
    elif "setpoint" not in seen.plant.model_fields_set and not span.setpoints.any():
        cause = "no_setpoint"
    else:
        cause = "drift" if working else "no_integral" if np.ptp(span.inputs[:, j]) else "held"
    return seen.finding(cause, _words(seen, i, error), i, j)


def _words(seen: Evidence, i: int, error: float) -> str:
    output, side = seen.plant.x_signals[i], "above" if error > 0 else "below"
    return f"{output.name} has a standing offset: it stays {amount(output, abs(error))} {side} its setpoint"


def _lasting(seen: Evidence, i: int, steps: int) -> float:
    """The error, if it has kept its side for these steps, is not new, and is not on its way out; or 0."""
    span = seen.recent(steps)
    errors = span.errors[:, i]
    if seen.record.steady < steps or abs(np.sign(errors).mean()) < 0.9:
        return 0.0
    least = seen.negligible(i)
    if np.sign(errors[-1]) * seen.spans[0].errors[-1, i] <= least:
        return 0.0
    # What a step of the setpoint has added has not stood so long, though an older error had the same side.
    if np.max(-np.sign(errors[-1]) * np.diff(span.setpoints[:, i])) > abs(errors[-1]) / 4:
        return 0.0
    return standing(errors[len(errors) // 3 :], max(least, 3 * seen.noise(i)), _PATIENCE * len(errors))


def _integrates(span: Span, i: int, j: int) -> bool:
    """Whether the input moves with the sum of the error, beyond what the error itself and the setpoint explain."""
    errors, u = span.errors[:, i], span.inputs[:, j]
    others = np.column_stack([past(errors, 4), span.setpoints[:, i], span.disturbances])
    others, u, total = others[8:] - others[8:].mean(0), u[8:] - u[8:].mean(), np.cumsum(errors)[8:]
    coefficients, residuals = regress(np.column_stack([total - total.mean(), others]), u)
    move, proportional = abs(coefficients[0] * (total[-1] - total[0])), abs(coefficients[1:5].sum() * errors.mean())
    return bool(np.ptp(u) and move > max(_INTEGRAL * proportional, residuals.std()))


def _avoidable(seen: Evidence, span: Span, steps: int) -> bool:
    """Each input can hold one output. And dapctl may leave an error to spare an input, or to keep a limit."""
    plant = seen.plant
    if (aims := np.flatnonzero(seen.priced)).size > plant.inputs:
        off = np.abs(np.sign(seen.recent(steps).errors[:, aims]).mean(0)) >= 0.9
        off &= np.abs(span.errors[:, aims].mean(0)) > [seen.negligible(i) for i in aims.tolist()]
        if np.count_nonzero(~off) >= plant.inputs:
            return False
    if seen.manual:
        return True
    limited = np.isfinite(plant.x_floor + plant.x_ceiling).any() or plant.unreachable(span.setpoints[-1].tolist())
    if limited or seen.scheduled or not seen.reach:
        return False
    errors, inputs, gains = span.errors.mean(0), span.inputs.mean(0), seen.reach.gains
    weights = seen.priced / seen.reach.model.scale[: plant.states]
    move = -np.linalg.lstsq(weights[:, None] * gains, weights * errors)[0]
    moves = np.clip(inputs + np.array([[0.0], [0.5], [1.0]]) * move, plant.u_min, plant.u_max) - inputs
    errors = errors + moves @ gains.T
    costs = seen.price(errors, inputs + moves) if seen.price else ((weights * errors) ** 2).sum(1)
    return bool(costs[0] - costs[1:].min() > (1 - _WORTH) * abs(costs[0]))
