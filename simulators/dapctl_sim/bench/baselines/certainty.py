"""Certainty equivalence: fit the plant by least squares, and play LQR as if the fit were true."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants import World
from dapctl_sim.plants.lqr import lqr

DITHERS = 0.0, 0.05, 0.15, 0.4
EXPLORED = 0.05, 0.15, 0.4, 1.0
"""Ticks of exploring, as multiples of T^(2/3), the length that the theory of explore-then-commit asks for."""

_REFIT_GROWTH = 1.25
_COST_SAMPLE = 2_000


@dataclass(frozen=True)
class _Schedule:
    first: int
    """The tick of the first policy."""
    learns_until: int
    dither: Array
    """Its size at each tick, in probes."""


def dithered_lqr(world: World, **_: Any) -> dict[str, Array]:
    """Refit on a geometric schedule, under dither that decays as t^(−1/4) (Simchowitz and Foster, 2020)."""
    first, t = _shortest_probe(world), np.arange(1, world.steps + 1)
    decay = (first / t) ** 0.25
    sizes = {f"dither {size}": np.where(t <= first, 1.0, size * decay) for size in DITHERS}
    return _run(world, {name: _Schedule(first, world.steps, dither) for name, dither in sizes.items()})


def explore_then_commit(world: World, **_: Any) -> dict[str, Array]:
    """Probe at random under the base policy, fit once, and keep that model. Only the match to the cost goes on."""
    lengths = sorted({max(round(share * world.steps ** (2 / 3)), _shortest_probe(world)) for share in EXPLORED})
    return _run(world, {f"{n} ticks": _Schedule(n, n, 1.0 * (np.arange(world.steps) < n)) for n in lengths})


def _shortest_probe(world: World) -> int:
    return 3 * sum(world.scenario.B.shape)


def _run(world: World, schedules: dict[str, _Schedule]) -> dict[str, Array]:
    """All the schedules side by side, each on its own copy of the plant."""
    copies, (dx, du), base = len(schedules), world.scenario.B.shape, world.scenario.base_policy
    K, offset = np.tile(base.K, (copies, 1, 1)), np.tile(base.offset, (copies, 1))
    white = world.scenario.probe * np.random.default_rng([world.seed, 1]).standard_normal((world.steps, 1, du))
    dither = np.column_stack([schedule.dither for schedule in schedules.values()])[..., None] * white
    due: dict[int, list[tuple[int, int]]] = {}
    for copy, schedule in enumerate(schedules.values()):
        tick = schedule.first
        while tick < world.steps:
            due.setdefault(tick, []).append((copy, min(tick, schedule.learns_until)))
            tick = math.ceil(_REFIT_GROWTH * tick)
    seen = np.empty((world.steps, copies, dx + du))

    def act(t: int, x: Array, previous: Array) -> Array:
        seen[t] = z = np.concatenate((x, previous), axis=1)
        for copy, learned in due.get(t, ()):
            # A fit that cannot be stabilised leaves the last policy in place.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                K[copy], offset[copy] = _refit(world, seen[: t + 1, copy], learned)
        u: Array = (K @ z[..., None])[..., 0] + offset + dither[t]
        return u

    return dict(zip(schedules, world.rollout(act, copies).costs.T, strict=True))


def _refit(world: World, seen: Array, learned: int) -> tuple[Array, Array]:
    """LQR for a model of the first `learned` steps in `seen`, whose rows are (x[t], u[t−1]).

    A cost that is not quadratic is replaced by the quadratic that has matched it of late.
    """
    if not np.abs(seen[-1]).max() < 1e100:
        raise ValueError("the plant has run away")
    dx = len(world.x0)
    xs, us, previous = seen[:-1, :dx], seen[1:, dx:], seen[:-1, dx:]
    # In the rival's favour, it does not pay for fitting a constant load where there is none.
    regressors = np.column_stack([xs, us, np.full(len(xs), float(world.scenario.load.any()))])[:learned]
    size = np.maximum(np.abs(regressors).max(0), 1e-300)
    fit = np.linalg.lstsq(regressors / size, seen[1 : learned + 1, :dx])[0].T / size
    late = slice(max(len(xs) // 2, len(xs) - _COST_SAMPLE), len(xs))
    cost = world.cost.quadratic_fit(world.signals(xs[late], us[late], previous[late]), late)
    policy = lqr(fit[:, :dx], fit[:, dx:-1], fit[:, -1], world.setpoint, *cost)
    return policy.K, policy.offset
