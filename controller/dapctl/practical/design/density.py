"""The distribution of (x, u, du) under a gain, from the innovations that were really seen."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.design.blur import BlurredCost
from dapctl.practical.design.problem import ClosedLoop
from dapctl.practical.filters import convolution

_FEWEST_SAMPLES = 64
_KERNEL = 6.0
"""The kernel's least share of the variance, times the number of samples."""
_MEMORY = 128
"""Ticks over which an innovation's effect on the signals is followed."""


@dataclass(frozen=True)
class Density:
    """A kernel density. Without samples it is just the loop's Gaussian."""

    loop: ClosedLoop
    samples: Array | None

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Density":
        """The signals that the recorded innovations would have caused.

        A slow loop makes few independent samples, so they give only the shape: their mean is known to be zero, and
        their variance follows from that of the innovations.
        """
        problem = loop.problem
        innovations = problem.fit.innovations[np.isfinite(problem.fit.innovations).all(1)]
        if problem.cost.quadratic or len(innovations) < _FEWEST_SAMPLES:
            return cls(loop, None)
        impulses = loop.impulses(_MEMORY)
        samples = convolution(impulses, innovations)
        samples -= samples.mean(0)
        excess = innovations.T @ innovations / len(innovations) - problem.innovations
        variance = np.diag(loop.spread) + (impulses @ excess * impulses).sum((0, 2))
        return cls(loop, samples * np.sqrt(np.maximum(variance, 0.0) / (samples.var(0) + 1e-300)))

    def cost(self, kernel: float = 0.0) -> BlurredCost:
        """The mean cost. `kernel` is the kernel's share of the variance; few samples get a wider one."""
        problem, spread = self.loop.problem, self.loop.spread
        if self.samples is None:
            return problem.blurred(problem.floored(spread))
        share = max(kernel, _KERNEL / len(self.samples))
        return problem.blurred(problem.floored(share * spread), np.sqrt(1 - share) * self.samples)
