"""Frequency responses of a model, and of a linear law around it. Arrays are indexed by frequency first.

With v added to the plant's inputs, the estimator's innovations are ŵ = N v, whatever the feedback does. The action is
u = (X + Y Q) ŵ, where Q is the disturbance-action term (Youla's parameter). So T = (X + Y Q) N, from v to u, and the
sensitivity S = I + T are both affine in Q.
"""

import numpy as np
from scipy import linalg

from dapctl.arrays import Array, Spectrum
from dapctl.practical.dynamics import Dynamics


class Spectra:
    def __init__(self, dynamics: Dynamics, frequencies: Array) -> None:
        """`frequencies` are in radians a tick, and above 0."""
        self.dynamics, self.frequencies, self._z = dynamics, frequencies, np.exp(1j * frequencies)
        h, (n, du), dx = dynamics.hidden, dynamics.B.shape, dynamics.states
        self._A = dynamics.transition[:h, :h]
        past = slice(dynamics.outputs, n)
        self._past = self._z[:, None, None] ** -dynamics.lags[past, None] * dynamics.steady[past, dx : dx + du]
        self._push = self._by_input(dynamics.transition[:h, h : dx + n]) + dynamics.transition[:h, dx + n :][:, :du]

    def innovations(self, L: Array) -> Spectrum:
        """N, under a steady gain of the estimator."""
        dx = self.dynamics.states
        return resolvent(np.eye(dx, len(L), dx), self.dynamics.error_transition(L), self._z, self._push)

    def actions(self, F: Array) -> tuple[Spectrum, Spectrum]:
        """Under u = F ξ + v: the response of u to a correction of the hidden state, which times L is X; and Y."""
        h, z = len(self._A), self._z[:, None, None]
        by_push = resolvent(np.eye(h), self._A.T, self._z, F[None, :, :h].mT).mT
        Y = np.linalg.inv(np.eye(len(F)) - by_push @ self._push - self._by_input(F[:, h:]))
        return Y @ (z * by_push), Y

    def _by_input(self, by_past: Array) -> Spectrum:
        product: Spectrum = by_past @ self._past
        return product


def resolvent(C: Array, A: Array, points: Spectrum, B: Spectrum | Array) -> Spectrum:
    """C (z I − A)⁻¹ B at each point z. B is one matrix for each point, or a stack of one."""
    triangle, basis = linalg.schur(A, output="complex", check_finite=False)
    pushes = np.broadcast_to(np.tensordot(basis.conj(), B, (0, 1)), (len(A), len(points), B.shape[2]))
    solved = np.zeros(pushes.shape, dtype=complex)
    flat = solved.reshape(len(A), -1)
    for k in reversed(range(len(A))):
        later = (triangle[k, k + 1 :] @ flat[k + 1 :]).reshape(solved.shape[1:])
        solved[k] = (pushes[k] + later) / (points - triangle[k, k])[:, None]
    return np.tensordot(C @ basis, solved, 1).transpose(1, 0, 2)


def sizes(responses: Spectrum) -> Array:
    """The largest singular value at each frequency."""
    if responses.shape[1:] == (1, 1):
        return np.abs(responses[:, 0, 0])
    largest: Array = np.sqrt(np.linalg.eigvalsh(responses.conj().mT @ responses)[:, -1])
    return largest


def radii(responses: Spectrum) -> Array:
    """The largest eigenvalue's size at each frequency. It counts for an error that all inputs share."""
    largest: Array = np.abs(responses[:, 0] if responses.shape[1] == 1 else np.linalg.eigvals(responses)).max(1)
    return largest
