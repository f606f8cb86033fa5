"""The best affine policy for a run whose noise and costs are all known, under any convex cost and the limits."""

import numpy as np
from scipy import optimize

from dapctl.arrays import Array
from dapctl_sim.plants.scenario import Policy
from dapctl_sim.plants.world import Trace, World

SEGMENT = 100
WARM_UP = 100
ITERATIONS = 60


def best_in_hindsight(world: World, start: Policy) -> Policy:
    """Descend from `start`, by L-BFGS with exact gradients. The problem is not convex in K: the minimum is local.

    The result is never worse than `start` on this run.
    """
    trace = world.rollout(start)
    if not 0 < (size := float(np.abs(trace.costs).mean())) < np.inf:
        return start
    segments = _Segments(world, trace)
    # Search in coordinates where the states are white and each input has unit size.
    z = np.hstack([trace.xs[:-1], world.previous(trace.us)])
    spread = np.where(z.std(0) > 0, z.std(0), 1.0)
    values, vectors = np.linalg.eigh(np.cov((z / spread).T, bias=True))
    whiten = (vectors / np.sqrt(values + 1e-3)).T / spread
    features = np.block([[whiten, -whiten @ z.mean(0)[:, None]], [np.zeros(len(whiten)), 1.0]])
    scale = 0.3 * np.maximum(trace.us.std(0), 0.1 * world.scenario.probe)[:, None]

    def policy(theta: Array) -> Policy:
        change = scale * theta.reshape(len(scale), -1) @ features
        return Policy(start.K + change[:, :-1], start.offset + change[:, -1])

    def objective(theta: Array) -> tuple[float, Array]:
        value, gradient = segments.cost_and_gradient(policy(theta))
        if not value < 1e6 * size:  # A line search can back off from a cliff, but not from infinity.
            return 1e6, np.zeros_like(theta)
        return value / size, (scale * gradient @ features.T).ravel() / size

    options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "ftol": 1e-7}
    with np.errstate(over="ignore", invalid="ignore"):
        found = optimize.minimize(
            objective, np.zeros(len(scale) * len(features)), jac=True, method="L-BFGS-B", options=options
        )
    best = policy(found.x)
    return best if world.rollout(best).costs.sum() < trace.costs.sum() else start


class _Segments:
    """The run cut into overlapping pieces that are simulated side by side, as a Python loop over ticks is slow.

    Each piece starts on a known trajectory, and counts only once it has had time to forget that.
    """

    def __init__(self, world: World, trace: Trace) -> None:
        starts = np.arange(0, max(world.steps - WARM_UP, 1), SEGMENT)
        ticks = np.arange(WARM_UP + SEGMENT)[:, None] + starts
        counted = (ticks < world.steps) & ((ticks >= starts + WARM_UP) | (starts == 0))
        self._world, self._ticks = world, np.minimum(ticks, world.steps - 1)
        self._share = counted / world.steps
        self._disturbances = world.disturbances[self._ticks]
        self._first = np.hstack([trace.xs[starts], world.previous(trace.us)[starts]])

    def cost_and_gradient(self, policy: Policy) -> tuple[float, Array]:
        """The mean cost, and its gradient in [K, offset] by the adjoint method."""
        world, length = self._world, len(self._ticks)
        A, B = world.scenario.A, world.scenario.B
        dx, du = B.shape
        z, wanted = np.empty((length + 1, *self._first.shape)), np.empty((*self._ticks.shape, du))
        z[0] = self._first
        for t in range(length):
            wanted[t] = z[t] @ policy.K.T + policy.offset
            z[t + 1, :, dx:] = u = world.limited(wanted[t], z[t, :, dx:])
            z[t + 1, :, :dx] = z[t, :, :dx] @ A.T + u @ B.T + self._disturbances[t]
        us = z[1:, :, dx:]
        values, slopes = world.cost.evaluate(world.signals(z[:-1, :, :dx], us, z[:-1, :, dx:]), self._ticks)
        in_x, in_u, in_du = np.split(self._share[..., None] * slopes, [dx, dx + du], axis=-1)

        free = us == wanted
        on_rate_limit = ~free & (world.low < us) & (us < world.high)
        in_wanted, adjoint = np.empty_like(wanted), np.zeros_like(self._first)
        for t in reversed(range(length)):
            in_applied = in_u[t] + in_du[t] + adjoint[:, :dx] @ B + adjoint[:, dx:]
            in_wanted[t] = free[t] * in_applied
            direct = in_x[t] + adjoint[:, :dx] @ A, on_rate_limit[t] * in_applied - in_du[t]
            adjoint = np.concatenate(direct, axis=1) + in_wanted[t] @ policy.K
        in_K = in_wanted.reshape(-1, du).T @ z[:-1].reshape(-1, dx + du)
        return float((self._share * values).sum()), np.column_stack([in_K, in_wanted.sum((0, 1))])
