"""The kinds of cost term. A new kind is one entry of KINDS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dapctl.arrays import Array

Loss = Callable[[Array, Array], tuple[Array, Array]]
"""(e, delta) → (values, subgradient in e), unweighted. The last axis of e runs over a term's rows.

The values keep that axis: an entry for each row if the kind is separable, else one entry.
"""


class Rounded(NamedTuple):
    """A loss at e, and a version of it whose kinks are rounded by about μ. Shapes are as for `Loss`."""

    value: Array
    smooth: Array
    floor: Array
    """The highest line below the loss that has this `slope`, at e."""
    slope: Array
    """The gradient of `smooth`."""
    curvature: Callable[[], Array]
    """The diagonal d of its Hessian. A kind that is not separable has the Hessian diag(d) − coupling · slope slopeᵀ."""
    coupling: Array | None = None


@dataclass(frozen=True)
class Kind:
    loss: Loss
    expression: Callable[[Any, Any, Array], Any]
    """(the cvxpy module, e (n, rows), delta (n, 1)) → the values as a cvxpy expression."""
    rounded: Callable[[Array, Array, Array], Rounded] | None = None
    """(e, delta, μ) → Rounded. None for e and e², which are solved in closed form."""
    degree: int = 1
    """loss(c e, c delta) = c^degree loss(e, delta), so that a weight can be folded into e."""
    separable: bool = True


def _huber(e: Array, delta: Array) -> tuple[Array, Array]:
    slope = np.clip(e, -delta, delta)
    return slope * (e - slope / 2), slope


def _l2(e: Array, _: Array) -> tuple[Array, Array]:
    norm = np.linalg.norm(e, axis=-1, keepdims=True)
    return norm, e / np.where(norm > 0, norm, 1.0)


def _max(e: Array, _: Array) -> tuple[Array, Array]:
    return e.max(-1, keepdims=True), 1.0 * (np.arange(e.shape[-1]) == e.argmax(-1, keepdims=True))


def _rounded_l1(e: Array, _: Array, mu: Array) -> Rounded:
    smooth = np.sqrt(e * e + mu * mu)
    slope = e / smooth
    return Rounded(np.abs(e), smooth, slope * e, slope, lambda: (mu / smooth) ** 2 / smooth)


def _rounded_hinge(e: Array, delta: Array, mu: Array) -> Rounded:
    """max(e, 0) = (|e| + e) / 2."""
    l1 = _rounded_l1(e, delta, mu)
    slope = (l1.slope + 1) / 2
    return Rounded(np.maximum(e, 0), (l1.smooth + e) / 2, slope * e, slope, lambda: l1.curvature() / 2)


def _rounded_l2(e: Array, _: Array, mu: Array) -> Rounded:
    square = np.vecdot(e, e)[..., None]
    smooth = np.sqrt(square + mu * mu)
    bend = 1 / smooth
    return Rounded(np.sqrt(square), smooth, square * bend, e * bend, lambda: np.broadcast_to(bend, e.shape), bend)


def _rounded_huber(e: Array, delta: Array, mu: Array) -> Rounded:
    """The same outer slopes around a wider parabola: with a small delta, the loss is as good as kinked."""
    bend = delta * delta / (delta * delta + mu)
    slope = np.clip(bend * e, -delta, delta)
    smooth = slope * (e - slope / (2 * bend + 1e-300))
    return Rounded(_huber(e, delta)[0], smooth, slope * (e - slope / 2), slope, lambda: bend * (np.abs(slope) < delta))


def _rounded_max(e: Array, _: Array, mu: Array) -> Rounded:
    top = e.max(-1, keepdims=True)
    # The cut-off keeps clear of subnormal numbers, which are slow.
    shares = np.exp(np.maximum((e - top) / mu, -200.0))
    total = shares.sum(-1, keepdims=True)
    slope = shares / total
    return Rounded(top, top + mu * np.log(total), np.vecdot(slope, e)[..., None], slope, lambda: slope / mu, 1 / mu)


KINDS = {
    "quadratic": Kind(lambda e, _: (e * e, 2 * e), lambda cp, e, _: cp.square(e), degree=2),
    "l1": Kind(lambda e, _: (np.abs(e), np.sign(e)), lambda cp, e, _: cp.abs(e), _rounded_l1),
    "l2": Kind(_l2, lambda cp, e, _: cp.norm(e, 2, axis=1)[:, None], _rounded_l2, separable=False),
    "huber": Kind(_huber, lambda cp, e, d: cp.multiply(d * d / 2, cp.huber(cp.multiply(1 / d, e))), _rounded_huber, 2),
    "hinge": Kind(lambda e, _: (np.maximum(e, 0), (e > 0).astype(float)), lambda cp, e, _: cp.pos(e), _rounded_hinge),
    "max": Kind(_max, lambda cp, e, _: cp.max(e, axis=1, keepdims=True), _rounded_max, separable=False),
    "linear": Kind(lambda e, _: (e, np.ones_like(e)), lambda cp, e, _: e),
}
