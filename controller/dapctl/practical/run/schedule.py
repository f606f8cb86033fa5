"""When to re-solve."""

from dataclasses import dataclass

_GROWTH = 0.15
"""The length of a sub-epoch, as a share of the samples so far."""
_LONGEST = 768
"""Ticks. Each is looked at for a change of the plant before it leaves the recent ones."""
_SURPRISE = 24.0
"""The misfit that calls for a re-solve, in noise variances for each √state."""
_PRICE = 32
"""Ticks of credit that an early re-solve costs."""
_SAVINGS = 32 * _PRICE


@dataclass
class Schedule:
    """A sub-epoch ends when the data have grown by a fixed share.

    Events bring a re-solve forward too. They pay for it from a credit that refills with each tick, so that no stream
    of events can keep the solver busy for ever.
    """

    states: int
    wait: int
    """Ticks until the sub-epoch ends."""
    misfit: float = 0.0
    """Cumulative sum of the innovations' energy above what is expected."""
    wanted: bool = False
    credit: int = _SAVINGS

    def tick(self, energy: float, elapsed: int, delay: int) -> bool:
        """Count a step whose innovations had this energy, in variances; say whether a re-solve is due.

        One follows a surprise after a `delay`, since a fit cannot tell from the start of an upset what it is.
        """
        self.wait -= elapsed
        if self.credit < _SAVINGS:
            self.credit += elapsed
        if self.misfit or energy > 1.5 * self.states + 1.0:
            bar = _SURPRISE * self.states**0.5
            self.misfit = max(self.misfit + (min(energy, self.states + 0.7 * bar) - 1.5 * self.states - 1.0), 0.0)
            if self.misfit > bar:
                self.soon(delay)
        return self.wait <= 0 or self.granted

    def soon(self, delay: int) -> None:
        if self.credit > 0 and self.wait > delay:
            self.wait, self.credit = delay, self.credit - _PRICE

    @property
    def granted(self) -> bool:
        """A request for a re-solve leaves credit for surprises."""
        return self.wanted and self.credit > _SAVINGS // 2

    def restart(self, samples: int, shortest: int) -> None:
        """A snapshot of so many samples was taken."""
        self.credit -= _PRICE * (self.wait > 0)
        self.misfit, self.wanted = 0.0, False
        self.wait = self.length(samples, shortest)

    @staticmethod
    def length(samples: int, shortest: int) -> int:
        return min(max(shortest, round(_GROWTH * samples)), _LONGEST)
