"""The bounded-memory representation of section 3.1, as affine functions of z = M.ravel().

M = (M^[1] … M^[H]) is du × H dx, and ρ_t = (u_{t+1−H}, …, u_t, ŵ_{t+1−H}, …, ŵ_{t−1}).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dapctl.arrays import Array
from dapctl.solver import Branches
from dapctl.solver.objective import Rows


def signals(Psi: Array, noises: Array, H: int, gain: Array, u_rest: Array) -> tuple[Array, Array]:
    """The Jacobian and offset of (x_s(M), whole action, its change), for each s whose 2H + 1 last ŵ are in `noises`.

    x_s(M) = Ψ ρ_{s−1}(M) + ŵ_{s−1}, and the whole action is u_rest + gain x_s(M) + u_s(M). The change needs the
    same for s − 1, which is why the windows are one longer than the paper's.
    """
    du, dx = gain.shape
    # w[n, l] = ŵ_{s−1−l}, where n = 0 is the tick before the first sample.
    w = sliding_window_view(noises, 2 * H, axis=0).transpose(0, 2, 1)[:, ::-1]
    N = len(w)
    # u_{s−i}(M) = M @ history[n, i], for i = 0 … H.
    history = sliding_window_view(w.reshape(N, -1), H * dx, axis=1)[:, ::dx]
    Psi_u = Psi[:, : H * du].reshape(dx, H, du)[:, ::-1].transpose(0, 2, 1).reshape(dx * du, H)
    J, b = np.zeros((N, dx + 2 * du, du * H * dx)), np.zeros((N, dx + 2 * du))
    x, u, change = slice(dx), slice(dx, dx + du), slice(dx + du, None)
    J[:, x] = (Psi_u @ history[:, 1:].copy()).reshape(N, dx, -1)
    b[:, x] = w[:, H - 1 : 0 : -1].reshape(N, -1) @ Psi[:, H * du :].T + w[:, 0]
    if gain.any():
        J[:, u] = gain @ J[:, x]
    for i in range(du):
        J[:, dx + i, i * H * dx : (i + 1) * H * dx] += history[:, 0]
    b[:, u] = u_rest + b[:, x] @ gain.T
    J[1:, change], b[1:, change] = J[1:, u] - J[:-1, u], b[1:, u] - b[:-1, u]
    return J[1:], b[1:]


class ToeplitzBonus(Branches):
    """‖S P(M)‖∞, the largest absolute entry. Slope number k belongs to entry k of (S P(M)).ravel().

    Block (r, c) of P(M) is M^[H + r − c], so an entry in column j of block column c involves only column j of each
    M^[h], with coefficients that do not depend on j. Those are kept: dx² times fewer numbers than the table.
    """

    def __init__(self, S: Array, H: int, dx: int, du: int) -> None:
        self._shape = du * H, dx
        coefficients = np.zeros((len(S), 2 * H - 1, du, H))
        for r in range(H):
            for h in range(1, H + 1):
                coefficients[:, H + r - h, :, h - 1] = S[:, r * du : (r + 1) * du]
        self._coefficients = coefficients.reshape(-1, du * H)
        offsets = np.hstack([np.zeros((len(S), H * dx)), S[:, H * du :]])
        super().__init__(du * H * dx, offsets.ravel(), np.linalg.norm(self._coefficients, axis=1).repeat(dx))

    def times(self, points: Array) -> Array:
        return (self._coefficients @ points.reshape(-1, *self._shape)).reshape(len(points), -1)

    def rows(self, k: Rows) -> Array:
        entry, column = np.divmod(k, self._shape[1])
        slopes = np.zeros((len(k), *self._shape))
        slopes[np.arange(len(k)), :, column] = self._coefficients[entry]
        return slopes.reshape(len(k), self.size)
