"""The discrete-time Riccati equation."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array


@dataclass(frozen=True)
class Regulator:
    """u = K ζ is optimal; its cost to go is ζᵀPζ; a departure v from it costs vᵀGv more."""

    K: Array
    P: Array
    G: Array


def regulator(A: Array, B: Array, W: Array) -> Regulator:
    """Minimise the mean of (ζ, u)ᵀ W (ζ, u) for positive definite W.

    By the doubling algorithm: at these sizes it is several times faster than scipy's solver, and where an estimate
    cannot be stabilised it still ends with the gain of a long horizon.
    """
    n = len(A)
    R, N = W[n:, n:], W[n:, :n]
    cross, reach = np.hsplit(np.linalg.solve(R, np.hstack([N, B.T])), [n])
    F, C, P, eye = A - B @ cross, B @ reach, W[:n, :n] - N.T @ cross, np.eye(n)
    for _ in range(14):
        solved = np.linalg.solve(eye + C @ P, np.hstack([F, C]))
        P, C, F = P + F.T @ P @ solved[:, :n], C + F @ solved[:, n:] @ F.T, F @ solved[:, :n]
        if not 1e-5 < np.abs(F).max() < 1e8:
            break
    P = (P + P.T) / 2
    G = R + B.T @ P @ B
    return Regulator(-np.linalg.solve(G, N + B.T @ P @ A), P, G)
