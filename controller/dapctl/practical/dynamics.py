"""A model in state-space form, in its scaled units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.model import Model


@dataclass(frozen=True)
class Dynamics:
    """ζ[t+1] = A ζ[t] + B u[t] + D d[t] + E (load + w[t]), where E = [I; 0].

    ζ is z[t], its past, then the past of (u, d): each as far back as the model looks. It holds u[t−1] in any case,
    which costs on `du` need. The estimator's state is ξ = (load, ζ).
    """

    A: Array
    B: Array
    D: Array
    regressors: Array
    """Picks the model's regressors from (ζ, u, d)."""
    steady: Array
    """From a steady (z, u, d) to its ζ."""
    lags: Indices
    """How many ticks old each entry of ζ is."""
    states: int
    outputs: int
    """How many entries of ζ are values of z. The rest are known exactly."""

    @classmethod
    def of(cls, model: Model) -> Self:
        dx, du, m = model.states, model.inputs, model.drives
        looks = [np.logical_or.accumulate((part != 0).any(1)[::-1])[::-1] for part in (model.a, model.b)]
        looks[0][0] = True
        past = np.vstack([looks[1][1:], np.zeros((1, m), dtype=bool)])
        past[0, :du] = True
        kept = np.concatenate([looks[0].ravel(), past.ravel()])
        nz, n = int(looks[0].sum()), int(kept.sum())
        # Rows of every lag, kept or not, as functions of (ζ, u, d).
        lagged, now = np.zeros((len(kept), n + m)), np.eye(m, n + m, n)
        lagged[kept] = np.eye(n, n + m)
        zs, drives = np.vsplit(lagged, [looks[0].size])
        regressors = np.vstack([zs, now, drives[:-m]])
        step = np.vstack([model.coefficients @ regressors, zs[:-dx], now, drives[:-m]])[kept]
        signals = np.concatenate([np.tile(np.arange(dx), len(model.a)), np.tile(dx + np.arange(m), len(past))])
        A, B, D = np.hsplit(step, [n, n + du])
        lags = np.r_[np.arange(len(model.a)).repeat(dx), 1 + np.arange(len(past)).repeat(m)]
        return cls(A, B, D, regressors, np.eye(dx + m)[signals[kept]], lags[kept], dx, nz)

    @cached_property
    def signals(self) -> Array:
        """Forms (z, u, du) from (ζ, u)."""
        n, du = self.B.shape
        u = np.eye(du, n + du, n)
        return np.vstack([np.eye(self.states, n + du), u, u - np.eye(du, n + du, self.outputs)])

    @cached_property
    def transition(self) -> Array:
        """From (ξ[t], u[t], d[t]) to ξ[t+1] without noise."""
        dx, moved = self.states, np.hstack([self.A, self.B, self.D])
        return np.vstack([np.eye(dx, dx + moved.shape[1]), np.hstack([np.eye(len(moved), dx), moved])])

    @property
    def hidden(self) -> int:
        """How many leading entries of ξ have to be estimated."""
        return self.states + self.outputs

    def error_transition(self, L: Array) -> Array:
        """Of the error of the hidden state before a reading, in an estimator with this steady gain."""
        A = self.transition[: len(L), : len(L)]
        return A - A @ L @ np.eye(self.states, len(L), self.states)

    def feedback(self, K: Array, by_load: Array) -> Array:
        """F in u = F ξ, for a gain around a target (z, u) that follows the load."""
        return np.hstack([by_load[self.states :] - K @ self.steady[:, : len(by_load)] @ by_load, K])


def powers(rows: Array, A: Array, count: int) -> Array:
    """rows, rows A, rows A², …: (count, len(rows), len(A))."""
    stack = rows
    while len(stack) < count * len(rows):
        stack = np.vstack([stack, stack[: count * len(rows) - len(stack)] @ A])
        A = A @ A
    return stack.reshape(count, len(rows), len(A))


def stationary_covariance(A: Array, noise: Array) -> Array:
    """X = A X Aᵀ + noise, summed by doubling; over 4,096 ticks at most, so that it is always finite."""
    X = noise
    for _ in range(12):
        X, A = X + A @ X @ A.T, A @ A
        if not 1e-4 < np.abs(A).max() < 1e6:
            break
    return X


def growth(A: Array, doublings: int = 8) -> Array:
    """The log of the spectral radius of each matrix, from the growth between its powers 2^doublings and twice that."""
    gained = np.zeros(A.shape[:-2])
    with np.errstate(under="ignore"):
        for _ in range(doublings + 1):
            size = np.abs(A).max((-2, -1)) + 1e-150
            A = A / size[..., None, None]
            # Tiny entries would turn subnormal, which is slow.
            A = np.where(np.abs(A) > 1e-100, A, 0.0)
            A, gained = A @ A, 2 * (gained + np.log(size))
    rate: Array = (gained / 2 + np.log(np.abs(A).max((-2, -1)) + 1e-150)) / 2**doublings
    return rate
