"""The linear-quadratic regulator, for a cost that may price changes of the action and need not be centred."""

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl_sim.plants.scenario import Policy


def lqr(A: Array, B: Array, load: Array, setpoint: Array, H: Array, h: Array) -> Policy:
    """Minimise the mean of sᵀHs + 2hᵀs, s = (x − setpoint, u, du), on x[t+1] = A x[t] + B u[t] + load + noise.

    The state is extended to z = (x, previous u). Raises ValueError if no policy stabilises the plant.
    """
    dx, du = B.shape
    dz = dx + du
    A, B, load = linalg.block_diag(A, np.zeros((du, du))), np.vstack([B, np.eye(du)]), np.pad(load, (0, du))
    # s = T (z, u) − (setpoint, 0, 0)
    T = linalg.block_diag(np.eye(dx), np.kron([[0, 1], [-1, 1]], np.eye(du)))
    H, h = T.T @ H @ T, T.T @ (h - H[:, :dx] @ setpoint)
    H = (H + H.T) / 2 + np.diag(1e-9 * np.diag(H) + 1e-14 * np.abs(H).max())  # An input may have no price.
    Q, S, R = H[:dz, :dz], H[:dz, dz:], H[dz:, dz:]

    P = linalg.solve_discrete_are(A, B, Q, R, s=S)
    curvature = R + B.T @ P @ B
    K = -np.linalg.solve(curvature, B.T @ P @ A + S.T)
    closed = A + B @ K
    # The value function is zᵀPz + 2pᵀz.
    p = np.linalg.solve(np.eye(dz) - closed.T, h[:dz] + K.T @ h[dz:] + closed.T @ P @ load)
    return Policy(K, -np.linalg.solve(curvature, h[dz:] + B.T @ (P @ load + p)))
