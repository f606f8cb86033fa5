"""The robust law: a steady filter, one gain, and the M of least cost on the recorded disturbances that keeps margins.

    minimise   the mean cost of (x, u, du)
    such that  ‖S(ω)‖ ≤ Ms,   ‖T(ω)‖ ≤ Mt,   ‖T(ω)‖ ℓ(ω) ≤ 1      at every frequency

The signals, S and T are all affine in M, so the problem is convex (Boyd and Barratt, 1991). It is solved as a sequence
of quadratic programmes: the cost is majorised at the last M, and each peak beyond its bound adds a cutting plane.
"""

from dataclasses import dataclass, replace

import daqp
import numpy as np
from scipy import fft

from dapctl.arrays import Array, Spectrum
from dapctl.practical.basis import Basis
from dapctl.practical.design.observer import steady_gain
from dapctl.practical.design.problem import ClosedLoop
from dapctl.practical.design.uncertainty import relative_error
from dapctl.practical.dynamics import powers
from dapctl.practical.filters import convolution, scan
from dapctl.practical.spectra import sizes

ORDINARY_SENSITIVITY = 1.7

_PEAK_OF_T = 1.3 / ORDINARY_SENSITIVITY
"""Mt over Ms."""
_AIM = 0.985
"""Of each bound. A peak may lie between two frequencies, and cutting planes close in from outside."""
_DETUNINGS = np.r_[0.0, 10.0 ** np.arange(9)]
"""The noise that the steady filter is told to add to each sensor's, in variances of an innovation."""
_FILTERS = 4, 10
_MOST_FEATURES = 600
"""Signals times the entries of M. A larger plant gets fewer filters, and then none."""
_RINGING = 4.0
"""The price of a move over that of the level, where the readings hide an effect: at half a radian a tick."""
_ROUNDS, _REWEIGHTINGS = 24, 4


@dataclass(frozen=True)
class Shaped:
    L: Array
    basis: Basis
    M: Array
    sensitivity: float
    """The peak of ‖S‖."""
    share: float
    """Of the moves that feedback makes on these disturbances, the part that is M's."""


@dataclass(frozen=True)
class _Bounds:
    """Of ‖S‖ and then of ‖T‖, (2, frequencies)."""

    most: Array

    def excess(self, T: Spectrum) -> Array:
        """The sizes over their bounds."""
        ratios: Array = np.array([sizes(T + np.eye(T.shape[1])), sizes(T)]) / self.most
        return ratios

    def cuts(self, T: Spectrum, excess: Array, Y: Spectrum, inner: Spectrum) -> tuple[Array, Array]:
        """The slope in M, and the value, of each peak that is beyond its bound. T changes by Y M `inner`."""
        padded = np.pad(excess, ((0, 0), (1, 1)))
        peaks = (excess > _AIM) & (excess >= padded[:, :-2]) & (excess >= padded[:, 2:])
        which, k = np.nonzero(peaks | ((excess > 1) & (np.arange(excess.shape[1]) % 4 == 0)))
        left, _, right = np.linalg.svd(T[k] + (which == 0)[:, None, None] * np.eye(T.shape[1]))
        slopes = ((left[:, :, :1].conj().mT @ Y[k]).mT @ (inner[k] @ right[:, :1].conj().mT).mT).real
        return slopes.reshape(len(k), Y.shape[1] * inner.shape[1]) / self.most[which, k, None], excess[which, k]


def shaped(loop: ClosedLoop, steady: Array, sensitivity: float) -> Shaped:
    """Around the gain of `loop`, at the steady signal (x − setpoint, u, du). Where the plant does not allow the bounds,
    as an unstable one may not, it comes as near to them as it can.
    """
    problem, spectra = loop.problem, loop.problem.spectra
    error = relative_error(problem.fit.model, problem.deviations, problem.fit.rival, problem.gap, spectra.frequencies)
    most = np.minimum(max(_PEAK_OF_T * sensitivity, 1.1), 1 / (error + 1e-9))
    bounds = _Bounds(np.array([np.full(len(most), sensitivity), most]))
    by_correction, Y = spectra.actions(problem.dynamics.feedback(loop.K, loop.by_load))

    # The centre is the fastest filter that keeps the bounds with M = 0. So there is an answer, whatever the basis.
    tried = []
    for detuning in _DETUNINGS:
        L = steady_gain(problem.fit.model, problem.dynamics, problem.upsets, detuning * np.diag(problem.innovations))
        N = spectra.innovations(L)
        T = by_correction @ L @ N
        tried.append((float(bounds.excess(T).max()), L, N, T))
        if tried[-1][0] <= _AIM:
            break
    _, L, N, T = min(tried, key=lambda one: one[0])

    basis = _basis(loop, L, N)
    M, share = np.zeros((len(loop.K), len(basis.A))), 0.0
    if M.size:
        record, inner = _Record(replace(loop, L=L), basis, steady), basis.spectrum(spectra.frequencies) @ N
        M = _solved(record, bounds, T, Y, inner)
        T, share = T + Y @ M @ inner, record.share(M.ravel())
    return Shaped(L, basis, M, sensitivity * float(bounds.excess(T)[0].max()), share)


def _basis(loop: ClosedLoop, L: Array, N: Spectrum) -> Basis:
    """Time constants from none to the steady filter's own, on the mixtures of the innovations that the inputs move."""
    dynamics, spreads = loop.problem.dynamics, np.sqrt(np.diag(loop.problem.innovations))
    dx, du = dynamics.states, len(loop.K)
    moved = (N / spreads[:, None]).transpose(1, 0, 2).reshape(dx, -1)
    channels = np.linalg.eigh((moved @ moved.conj().T).real)[1][:, ::-1].T[:du] / spreads
    count = min(_MOST_FEATURES // ((dx + 2 * du) * du * len(channels)), _FILTERS[1])
    if count < _FILTERS[0]:
        return Basis.of(np.zeros(0), channels)
    slowest = 1 / max(1 - np.abs(np.linalg.eigvals(dynamics.error_transition(L))).max(), 2e-3)
    spans = np.geomspace(0.5, max(slowest, len(loop.problem.fit.model.b), 4.0), count)
    return Basis.of(np.exp(-1 / spans), channels)


class _Record:
    """The signals (x − setpoint, u, du) that the disturbances would have caused: `base` + `features` @ M."""

    def __init__(self, loop: ClosedLoop, basis: Basis, steady: Array) -> None:
        problem, dynamics = loop.problem, loop.problem.dynamics
        (T, dx), (n, du), scale = problem.disturbances.shape, dynamics.B.shape, problem.signal_scale[:, None]
        pushes = np.pad(problem.disturbances, ((0, 0), (dx, dynamics.hidden - 2 * dx)))
        innovations = scan(dynamics.error_transition(loop.L), pushes)[:, dx : 2 * dx]
        later = powers(dynamics.signals @ loop.lift, loop.A, T)
        by_innovation = later @ loop.by_innovation
        by_innovation[0, :dx] += np.eye(dx) - loop.L[dx : 2 * dx]
        self.base = steady + convolution(scale * by_innovation, innovations)

        by_action = scale * np.concatenate([dynamics.signals[None, :, n:], later[:-1] @ dynamics.B])
        size, filtered = fft.next_fast_len(2 * T, real=True), scan(basis.A, innovations @ basis.B.T)
        spectrum = fft.rfft(by_action.T, size)[:, None] * fft.rfft(filtered.T, size)[:, None]
        self.features = np.ascontiguousarray(fft.irfft(spectrum, size)[..., :T].reshape(-1, len(scale), T).T)
        self._steady, self._moves, self._problem = steady, slice(dx + du, None), problem
        self._cost = problem.blurred(problem.floored(0.25 * problem.spread_at_rest))

    def quadratic(self, point: Array) -> tuple[Array, Array]:
        """The Hessian and the gradient at 0 of a quadratic in M that touches the cost at `point`, and lies above it."""
        signals, scale = self.base + self.features @ point, self._problem.signal_scale
        slopes, curvatures = self._cost.majorised(signals, self._steady)
        if (hidden := self._problem.fit.hidden_effects).any():
            dx, moves = len(hidden), np.arange(len(scale))[self._moves]
            prices = _RINGING * curvatures.diagonal(0, 1, 2)[:, :dx] * scale[:dx] ** 2 @ hidden / scale[moves] ** 2
            slopes[:, moves] += prices * signals[:, moves]
            curvatures[:, moves, moves] += prices
        flat = self.features.reshape(-1, len(point))
        hessian = flat.T @ (curvatures @ self.features).reshape(flat.shape)
        return hessian, slopes.ravel() @ flat - hessian @ point

    def share(self, point: Array) -> float:
        unit = self._problem.settings.unit
        of_gain, of_m = self.base[:, self._moves] / unit, self.features[:, self._moves] @ point / unit
        return float(np.abs(of_m).sum() / (np.abs(of_m).sum() + np.abs(of_gain).sum() + 1e-300))


def _solved(record: _Record, bounds: _Bounds, centre: Spectrum, Y: Spectrum, inner: Spectrum) -> Array:
    """M. It is never further beyond the bounds than M = 0 is."""
    shape = Y.shape[1], inner.shape[1]
    point, T = np.zeros(shape[0] * shape[1]), centre
    at_centre = float(bounds.excess(centre).max())
    rows, limits = np.zeros((0, len(point))), np.zeros(0)
    for index in range(_ROUNDS):
        if index < _REWEIGHTINGS:
            hessian, gradient = record.quadratic(point)
        found = _least(hessian, gradient, rows, limits)
        if found is None:
            break
        point, beyond = found
        T = centre + Y @ point.reshape(shape) @ inner
        excess = bounds.excess(T)
        if index + 1 >= _REWEIGHTINGS and excess.max() <= 1 + beyond - (1 - _AIM) / 2:
            break
        slopes, values = bounds.cuts(T, excess, Y, inner)
        rows, limits = np.vstack([rows, slopes]), np.r_[limits, _AIM - values + slopes @ point]
    # A size is convex in M, so a share of the way from the centre keeps what the whole way does not.
    reached, allowed = float(bounds.excess(T).max()), max(1 - (1 - _AIM) / 2, at_centre)
    return point.reshape(shape) * (1.0 if reached <= allowed else (allowed - at_centre) / (reached - at_centre))


def _least(hessian: Array, gradient: Array, rows: Array, limits: Array) -> tuple[Array, float] | None:
    """The quadratic's minimum with rows @ point ≤ limits + beyond; and that excess, which has a steep price."""
    size = np.sqrt(np.diag(hessian)) + 1e-150
    root = np.linalg.cholesky(hessian / np.outer(size, size) + 1e-9 * np.eye(len(size)))
    to_point = np.linalg.inv(root).T / size[:, None]
    free = -gradient @ to_point
    if not len(rows):
        return to_point @ free, 0.0
    unit = float(np.linalg.norm(free)) + 1e-150
    table = np.column_stack([unit * rows @ to_point, np.full(len(rows), -1e-3)])
    upper = limits - rows @ to_point @ free
    found, _, flag, _ = daqp.solve(np.eye(len(size) + 1), np.zeros(len(size) + 1), table, upper, iter_limit=2000)
    return (to_point @ (free + unit * found[:-1]), 1e-3 * float(found[-1])) if flag > 0 else None
