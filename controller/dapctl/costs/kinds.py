"""The kinds of cost term. A new kind is one entry of KINDS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array

Loss = Callable[[Array, Array], tuple[Array, Array]]
"""(e, delta) → (values, subgradient in e), unweighted. The last axis of e runs over a term's rows.

The values keep that axis: an entry for each row if the kind is separable, else one entry.
"""


@dataclass(frozen=True)
class Kind:
    loss: Loss
    separable: bool = True


def _huber(e: Array, delta: Array) -> tuple[Array, Array]:
    slope = np.clip(e, -delta, delta)
    return slope * (e - slope / 2), slope


def _l2(e: Array, _: Array) -> tuple[Array, Array]:
    norm = np.linalg.norm(e, axis=-1, keepdims=True)
    return norm, e / np.where(norm > 0, norm, 1.0)


def _max(e: Array, _: Array) -> tuple[Array, Array]:
    return e.max(-1, keepdims=True), 1.0 * (np.arange(e.shape[-1]) == e.argmax(-1, keepdims=True))


KINDS = {
    "quadratic": Kind(lambda e, _: (e * e, 2 * e)),
    "l1": Kind(lambda e, _: (np.abs(e), np.sign(e))),
    "l2": Kind(_l2, separable=False),
    "huber": Kind(_huber),
    "hinge": Kind(lambda e, _: (np.maximum(e, 0), 1.0 * (e > 0))),
    "max": Kind(_max, separable=False),
    "linear": Kind(lambda e, _: (e, np.ones_like(e))),
}
