"""The sets over which `solve_convex` minimises. Both are centred on the origin."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.secular import solve_secular


@dataclass(frozen=True)
class Ball:
    """‖z‖₂ ≤ radius."""

    radius: float

    def project(self, points: Array) -> Array:
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        inside: Array = points * (self.radius / np.maximum(lengths, self.radius))
        return inside

    def support(self, directions: Array) -> Array:
        """The largest value of direction · z, for each row."""
        support: Array = self.radius * np.sqrt(np.vecdot(directions, directions))
        return support

    def supports(self, gradients: Array, bonus: Branches) -> Array:
        """At least `support(gradient − slope)`, (B, 2m), for every pair of a gradient and a branch."""
        # The margin covers the cancellation in this way of writing a squared distance.
        squares = (np.vecdot(gradients, gradients)[:, None] + bonus.norms**2) * (1 + 1e-14)
        supports: Array = self.radius * np.sqrt(np.abs(squares - 2 * bonus.products(gradients)))
        return supports

    def normals(self, point: Array) -> Array:
        """Outward directions, a row each, of the faces nearest to the point."""
        return point[None]

    def newton(self, hessians: Array, gradients: Array, points: Array) -> Array:
        """Where each point's quadratic model is least. One Hessian (1, p, p) may serve them all."""
        curvature, Q = np.linalg.eigh(hessians)
        # The floor keeps a point from drifting along directions in which the cost is flat.
        curvature = np.maximum(curvature, 1e-13 * curvature[:, -1:])
        linear = _times(gradients, Q) - curvature * _times(points, Q)
        return _times(solve_secular(curvature, linear, self.radius)[0], Q.mT)


@dataclass(frozen=True)
class Box:
    """|z_i| ≤ half_widths_i. For few unknowns."""

    half_widths: Array

    def project(self, points: Array) -> Array:
        return np.clip(points, -self.half_widths, self.half_widths)

    def support(self, directions: Array) -> Array:
        return np.abs(directions) @ self.half_widths

    def supports(self, gradients: Array, bonus: Branches) -> Array:
        return self.support(gradients[:, None] - bonus.slopes(np.arange(len(bonus.offsets))))

    def normals(self, point: Array) -> Array:
        return np.diag(point)

    def newton(self, hessians: Array, gradients: Array, points: Array) -> Array:
        """Descend each quadratic model, pinning one coordinate to each face that is met on the way."""
        eye, edge, rows = np.eye(points.shape[1]), self.half_widths, np.arange(len(points))
        damping = 1e-12 * np.trace(hessians, axis1=1, axis2=2) + 1e-9 * self.support(gradients) / (edge @ edge)
        hessians = hessians + (damping + 1e-150)[:, None, None] * eye
        free = (np.abs(points) < edge * (1 - 1e-12)) | (gradients * points > 0)
        for _ in range(len(eye) + 1):
            system = np.where(free[:, None] & free[:, :, None], hessians, eye)
            step = np.asarray(np.linalg.solve(system, -(gradients * free)[..., None])[..., 0], float)
            room = np.full(step.shape, np.inf)
            np.divide(np.copysign(edge, step) - points, step, out=room, where=np.abs(step) > 1e-150)
            first = room.argmin(1)
            share = np.clip(room[rows, first], 0.0, 1.0)
            step *= share[:, None]
            points, gradients = points + step, gradients + _times(step, hessians)
            if share.min() == 1:
                break
            free[rows, first] &= share == 1
        return self.project(points)


Domain = Ball | Box


def _times(rows: Array, matrices: Array) -> Array:
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]
