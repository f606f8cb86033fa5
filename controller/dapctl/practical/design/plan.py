"""What the loop needs to keep the limits: a gain's predicted path, and the price of leaving it.

The planned actions U are given at a few ticks, ever further apart, with straight lines between. Whatever they are,
their cost above the optimum is Σₖ vₖᵀGvₖ, where vₖ = uₖ − K ζₖ is the departure from the gain at tick k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from dapctl.arrays import Array, Indices
from dapctl.model import Model
from dapctl.practical.design.lqr import Regulator
from dapctl.practical.design.problem import ClosedLoop
from dapctl.practical.dynamics import Dynamics, powers
from dapctl.practical.policy import Plan

LONGEST_HORIZON = 512

_SHORTEST_HORIZON = 32
_MOST_KNOTS = 16
_MOST_VARIABLES = 64
_CHECKS = 28
_LEAST_SPREAD = 1e-4
_MOST_CHECKS = 160
_AUTHORITY = 0.5
"""Standard deviations by which a probe must move an output for its limits to be checked there."""
_MOST_GROWTH = 30.0
"""The horizon ends before an unstable mode has grown by this factor."""


@dataclass(frozen=True)
class Horizon:
    model: Model
    dynamics: Dynamics

    @cached_property
    def ticks(self) -> int:
        """The longest dead time, and a few time constants."""
        rate = float(np.log(max(self.model.poles.max(), 1e-3)))
        span = np.log(_MOST_GROWTH) / max(abs(rate), 1e-9)
        return int(min(len(self.model.b) + max(span, 3 if rate > 0 else _SHORTEST_HORIZON), LONGEST_HORIZON))

    @cached_property
    def knots(self) -> Indices:
        return spaced(self.ticks, int(np.clip(_MOST_VARIABLES // self.model.inputs, 3, _MOST_KNOTS)))

    @cached_property
    def basis(self) -> Array:
        """From the actions at the knots to those at each tick, (ticks, knots)."""
        return np.column_stack([np.interp(np.arange(self.ticks), self.knots, one) for one in np.eye(len(self.knots))])

    @cached_property
    def actions(self) -> Array:
        """From U to u at each tick, (ticks, inputs, variables)."""
        du = self.model.inputs
        return np.kron(self.basis, np.eye(du)).reshape(self.ticks, du, -1).astype(float)

    def responses(self, rows: Array) -> tuple[Array, Array]:
        """rows @ ζ at each tick, from the first state (ticks, rows, n) and from U (ticks, rows, variables)."""
        N = self.ticks
        free = powers(rows, self.dynamics.A, N)
        impulses, size = np.roll(free @ self.dynamics.B, 1, axis=0), fft.next_fast_len(2 * N, real=True)
        impulses[0] = 0.0
        product = fft.rfft(impulses, size, axis=0)[:, :, None] * fft.rfft(self.basis, size, axis=0)[:, None, :, None]
        return free, fft.irfft(product, size, axis=0)[:N].reshape(N, len(rows), -1)


def spaced(span: int, count: int) -> Indices:
    """Up to `count` ticks from 0 to span − 1: neighbours at first, then in geometric steps."""
    ticks = [0]
    while ticks[-1] < span - 1:
        ratio = (span / (ticks[-1] + 1)) ** (1 / max(count - len(ticks), 1))
        ticks.append(min(max(round((ticks[-1] + 1) * ratio) - 1, ticks[-1] + 1), span - 1))
    return np.array(ticks)


def plan(horizon: Horizon, found: Regulator, loop: ClosedLoop, additions: Array, limited: Indices) -> Plan:
    """`additions` lead from the law's memory to what it adds to the action at each tick, (ticks, inputs, memory).

    `limited` are the outputs that have a floor or a ceiling.
    """
    dynamics, knots, N, plant = horizon.dynamics, horizon.knots, horizon.ticks, loop.problem.settings.plant
    (n, du), dx = dynamics.B.shape, dynamics.states
    free, forced = horizon.responses(np.vstack([found.K, np.eye(dx, n)[limited]]))
    # With G = CᵀC, the cost is ‖C (R U − S ζ − f)‖², where f are the additions.
    C = np.linalg.cholesky(found.G).T
    R, S = (C @ (horizon.actions - forced[:, :du])).reshape(N * du, -1), (C @ free[:, :du]).reshape(N * du, n)
    Q, root = np.linalg.qr(R)
    by_correction = linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)
    added = (C @ additions[:N]).reshape(-1, additions.shape[2])
    by_state, by_memory = by_correction @ (Q.T @ S), by_correction @ (Q[: len(added)].T @ added)
    # A limit that holds the target back, with the multiplier λ, makes each step beyond it worth λ.
    totals = np.zeros((dx + du, len(root)))
    totals[limited], totals[dx:] = forced[:, du:].sum(0), horizon.actions.sum(0)
    by_pressure = by_correction @ by_correction.T @ totals.T / 2

    variables, when, which = np.eye(len(root)), np.repeat(knots, du), np.tile(np.arange(du), len(knots))
    level = (when == 0) | (np.isfinite(plant.u_min) | np.isfinite(plant.u_max))[which]
    rate, spans = np.isfinite(plant.u_rate)[which], np.repeat(np.diff(knots, prepend=-1), du)[:, None]
    moves, last = (variables - np.eye(len(root), k=-du)) / spans, np.zeros((len(root), n))
    last[:du] = np.eye(du, n, dynamics.outputs)
    ticks, columns = _checks(horizon, limited)
    sd = np.zeros(0)
    if len(ticks):
        # The innovations of the next k ticks are still to come.
        impulses = loop.impulses(N)[:, limited]
        variances = np.cumsum((impulses @ loop.problem.innovations * impulses).sum(2), axis=0)
        sd = np.sqrt(variances[ticks - 1, columns]) + _LEAST_SPREAD
        # Where the inputs have hardly begun to act, they cannot answer the noise, and must not try.
        within_reach = np.abs(forced[ticks, du + columns]).sum(1) > _AUTHORITY * sd
        ticks, columns, sd = ticks[within_reach], columns[within_reach], sd[within_reach]
    rows = np.vstack([variables[level], moves[rate], forced[ticks, du + columns]])
    direct = np.vstack([np.zeros((level.sum(), n)), -last[rate], free[ticks, du + columns]])
    spread = np.pad(sd, (len(rows) - len(sd), 0))
    return Plan(
        signal=np.concatenate([dx + which[level], dx + du + which[rate], limited[columns]]),
        tick=np.concatenate([when[level], when[rate], ticks]),
        by_state=rows @ by_state + direct,
        by_memory=rows @ by_memory,
        by_pressure=rows @ by_pressure,
        by_correction=rows @ by_correction,
        actions=by_correction,
        spread=spread,
    )


def _checks(horizon: Horizon, limited: Indices) -> tuple[Indices, Indices]:
    """The ticks at which outputs are checked, from the first that an action can reach; and their place in `limited`."""
    model, count = horizon.model, int(np.clip(_MOST_CHECKS // max(len(limited), 1), 3, _CHECKS))
    ticks = [first + spaced(horizon.ticks - first, count) for first in first_effects(model)[limited]]
    places = np.repeat(np.arange(len(limited)), [len(part) for part in ticks])
    return np.concatenate([np.zeros(0, dtype=np.intp), *ticks]), places


def first_effects(model: Model) -> Indices:
    """Ticks from an action to its first effect on each output."""
    first: Indices = 1 + (model.b[:, :, : model.inputs] != 0).any(2).argmax(0)
    return first
