"""A coarser plan for a small processor: fewer knots, with straight lines between, and fewer checks of the outputs.

The gains stay as they are. So the actions differ only on ticks where a limit is in the way, or a setpoint ramps.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dapctl.arrays import Array, Indices
from dapctl.practical.policy import Law, Plan, Policy

_KNOTS = 0.0, 0.2, 0.45, 0.7, 1.0
_CHECKS = 0.1, 0.3, 0.5, 0.7, 1.0
"""Those that are kept, as shares of the way through the plan's own."""


def small_policy(policy: Policy) -> Policy:
    def coarser(law: Law) -> Law:
        dx, du = policy.model.states, policy.model.inputs
        return replace(law, gains=tuple(replace(gain, plan=_coarser(gain.plan, dx, du)) for gain in law.gains))

    robust = replace(policy.robust, law=coarser(policy.robust.law))
    return replace(policy, keen=policy.keen and coarser(policy.keen), robust=robust)


def _coarser(plan: Plan, dx: int, du: int) -> Plan:
    """The best of the plan's paths that are straight between the kept knots, and the corrections that leave them so."""
    kept, bends = np.zeros(len(plan.signal), bool), [np.zeros((0, len(plan.signal)))]
    for signal in np.unique(plan.signal).tolist():
        rows = np.flatnonzero(plan.signal == signal)
        chosen = rows[np.unique(np.round(np.multiply(_CHECKS if signal < dx else _KNOTS, len(rows) - 1)).astype(int))]
        kept[chosen] = True
        if signal >= dx + du or (signal >= dx and signal + du not in plan.signal):
            bends.append(_bends(plan, rows, chosen, of_rates=signal >= dx + du))
    bend, B = np.vstack(bends), plan.by_correction
    straightened, free = np.eye(len(B)), np.eye(B.shape[1])
    if len(bend):
        straightened, free = straightened - B @ np.linalg.pinv(bend @ B) @ bend, linalg.null_space(bend @ B)
    if kept.sum() < free.shape[1]:  # An input without limits has no rows, and is still free at every knot.
        free = free @ np.linalg.qr((B[kept] @ free).T)[0]
    by_state, by_memory, by_pressure = (
        straightened[kept] @ one for one in (plan.by_state, plan.by_memory, plan.by_pressure)
    )
    signal, tick, spread = plan.signal[kept], plan.tick[kept], plan.spread[kept]
    return Plan(signal, tick, by_state, by_memory, by_pressure, B[kept] @ free, plan.actions @ free, spread)


def _bends(plan: Plan, rows: Indices, chosen: Indices, *, of_rates: bool) -> Array:
    """From the plan's rows to how far an input departs from a straight line, at each knot that is dropped."""
    each, dropped = np.eye(len(plan.signal)), np.setdiff1d(rows, chosen)
    places = np.searchsorted(chosen, dropped)
    before, after = chosen[places - 1], chosen[places]
    share = (plan.tick[after] - plan.tick[dropped]) / (plan.tick[after] - plan.tick[before]) * (not of_rates)
    bends: Array = each[dropped] - each[after] - share[:, None] * (each[before] - each[after])
    return bends
