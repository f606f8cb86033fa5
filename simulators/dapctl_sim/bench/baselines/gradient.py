"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019).

It plays the base policy plus Σ M[h] w[t−h], and moves M by online gradient descent on the cost that the plant would
have now, had M always been played. As in its paper, it is told A and B, which gives it every past w exactly. Added in
its favour: a constant term, whitened disturbances, and AdaGrad's step length, so that one grid suits any units.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dapctl.arrays import Array
from dapctl_sim.plants import World

TUNINGS = (0.02, False), (0.05, False), (0.12, False), (0.3, False), (0.03, True), (0.1, True), (0.3, True)
"""The learning rate, and whether there is a constant term: it is needed for some costs, and a burden for the rest."""
MEMORY = 16
RADIUS = 10.0
"""Of the ball that holds M, in probes."""

_LONGEST_RESPONSE = 128


def gradient_perturbation(world: World, **_: Any) -> dict[str, Array]:
    probe, base = world.scenario.probe, world.scenario.base_policy
    response = _response(world)
    span = len(response) // len(probe)
    features = _features(world, span)
    idle = world.rollout(base)
    idle_signals = world.signals(idle.xs[:-1], idle.us, world.previous(idle.us))
    rates, has_constant = np.array(TUNINGS).T[..., None, None]
    M = np.zeros((len(rates), MEMORY * len(world.x0), len(probe)))
    constant, travelled = np.zeros((len(rates), 1, len(probe))), np.full(rates.shape, 1e-300)

    def act(t: int, x: Array, previous: Array) -> Array:
        nonlocal M, constant, travelled
        window = np.ascontiguousarray(features[t : t + span])
        corrections = window @ M + constant
        # Tick t's cost is used only once its action is fixed, to move the M of the next tick.
        _, slope = world.cost.evaluate(idle_signals[t] + corrections.reshape(len(rates), -1) @ response, t)
        in_corrections = (slope @ response.T).reshape(corrections.shape)
        in_M, in_constant = window.T @ in_corrections, has_constant * in_corrections.sum(1, keepdims=True)
        travelled = travelled + _squared(in_M) + _squared(in_constant)
        step = rates / np.sqrt(travelled)
        M, constant = M - step * in_M, constant - step * in_constant
        shrink = RADIUS / np.sqrt(np.maximum(_squared(M) + _squared(constant), RADIUS**2))
        M, constant = shrink * M, shrink * constant
        u: Array = base(t, x, previous) + probe * corrections[:, -1]
        return u

    names = [f"rate {rate}{', constant' if with_constant else ''}" for rate, with_constant in TUNINGS]
    return dict(zip(names, world.rollout(act, len(names)).costs.T, strict=True))


def _squared(blocks: Array) -> Array:
    total: Array = (blocks * blocks).sum((1, 2), keepdims=True)
    return total


def _response(world: World) -> Array:
    """How (x, u, du) now depends on the recent corrections, in probes: a row for each input of each, oldest first."""
    A, B, gain = world.scenario.A, world.scenario.B, np.array(world.scenario.config.plant.gain)
    slowest = np.clip(np.abs(np.linalg.eigvals(A + B @ gain)).max(), 0.5, 0.999)
    x, u = np.zeros(B.shape), np.diag(world.scenario.probe)
    previous, blocks = np.zeros_like(u), []
    for _ in range(min(int(np.log(0.05) / np.log(slowest)) + len(A), _LONGEST_RESPONSE)):
        blocks.append(np.vstack([x, u, u - previous]).T)
        x, previous = A @ x + B @ u, u
        u = gain @ x
    return np.vstack(blocks[::-1])


def _features(world: World, span: int) -> Array:
    """Row t + span − 1 holds the whitened disturbances of the MEMORY ticks before tick t."""
    w = world.disturbances - world.scenario.load
    spread = np.where(w.std(0) > 0, w.std(0), 1.0)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((w / spread).T, bias=True)))
    white = np.pad((w / spread) @ vectors / np.sqrt(values + 1e-9), ((MEMORY + span - 1, 0), (0, 0)))
    return sliding_window_view(white.ravel(), MEMORY * len(spread))[:: len(spread)]
