"""When to re-solve."""

from dataclasses import dataclass

_GROWTH = 0.15
"""The length of a sub-epoch, as a share of the samples so far."""
_EPOCH = 0.7
"""Growth of log det V, beyond that of an ordinary sub-epoch, that ends an epoch: the paper's doubling."""
_SURPRISE = 24.0
"""The misfit that calls for a re-solve, in noise variances for each √state."""
_PRICE = 128
"""Ticks of credit that a re-solve on request costs."""
_SAVINGS = 8 * _PRICE


@dataclass
class Schedule:
    """A sub-epoch ends when the data have grown by a fixed share, and an epoch when det V has grown by a fixed factor.

    Events bring a re-solve forward too. They pay for it from a credit that refills with each tick, so that no stream
    of events can keep the solver busy for ever.
    """

    regressors: int
    states: int
    wait: int
    """Ticks until the sub-epoch ends."""
    information: float = 0.0
    """Σ zᵀV⁻¹z since the last snapshot: about the growth of log det V."""
    misfit: float = 0.0
    """Cumulative sum of the disturbances' energy above what is expected."""
    wanted: bool = False
    credit: int = _SAVINGS

    def tick(self, surprise: float, novelty: float) -> bool:
        """Count a tick; say whether a re-solve is due."""
        self.wait -= 1
        self.information += novelty * novelty
        energy = surprise * surprise / (1.0 + novelty * novelty)
        misfit = self.misfit + (min(energy, self.states + 0.7 * _SURPRISE * self.states**0.5) - 1.5 * self.states - 1.0)
        self.misfit = misfit if misfit > 0.0 else 0.0
        if self.credit < _SAVINGS:
            self.credit += 1
        if self.wait <= 0:
            return True
        if self.information > _EPOCH + _GROWTH * self.regressors or misfit > _SURPRISE * self.states**0.5:
            return self.credit > 0
        return self.wanted and self.credit > _SAVINGS // 2

    def restart(self, samples: int) -> None:
        """A snapshot of so many samples was taken."""
        if self.wait > 0:
            self.credit -= _PRICE if self.wanted else _PRICE // 8
        self.information, self.misfit, self.wanted = 0.0, 0.0, False
        self.wait = self.length(samples)

    @staticmethod
    def length(samples: int) -> int:
        return max(2, round(_GROWTH * samples))
