"""Many trust-region problems at once, each in the eigenvectors of its Hessian."""

import numpy as np

from dapctl.arrays import Array

_TINY = 1e-150
_ROUNDING = 1e-14
_MAX_STEPS = 60


def solve_secular(curvature: Array, linear: Array, radius: float) -> tuple[Array, Array, int]:
    """Row by row, minimise ½ Σ curvature_i z_i² + linear · z over ‖z‖ ≤ radius, for curvature ≥ 0 in rising order.

    The minimiser is z = −linear / (curvature + ν), where ν is 0 or solves ‖z‖ = radius. Newton's method on 1 / ‖z‖,
    which is concave in ν, climbs to that root from below without overshooting (Moré and Sorensen, 1983).
    Returns z, ν and the number of steps.
    """
    size = np.abs(linear)
    flat = curvature <= _ROUNDING * curvature[..., -1:]
    if flat.any():
        # Rounding must not send z to the boundary along a direction on which the cost does not depend.
        noise = flat & (size <= _ROUNDING * size.max(1, keepdims=True))
        linear, size = np.where(noise, 0.0, linear), np.where(noise, 0.0, size)
    # At this ν no single entry of z exceeds the radius yet, so the root is not below it.
    nu = np.maximum((size / radius - curvature).max(1), _TINY)
    pull = linear / -radius
    for steps in range(1, _MAX_STEPS + 1):  # noqa: B007
        shifted = curvature + nu[:, None]
        z = pull / shifted
        square = np.vecdot(z, z)
        length = np.sqrt(np.maximum(square, 1.0))
        if length.max() < 1 + 1e-10:
            break
        nu += (length - 1) * square / (np.vecdot(z, z / shifted) + _TINY)
    return z * (radius / length)[:, None], nu, steps
