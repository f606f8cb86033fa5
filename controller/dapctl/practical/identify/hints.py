"""What one identification tells the next, and the history."""

from dataclasses import dataclass

from dapctl.practical.identify.outputs import Guesses


@dataclass(frozen=True)
class Hints:
    retention: float = 1.0
    """The filter under which the regression best copes with the load."""
    guesses: Guesses | None = None
    searched: int = 0
    """How many ticks the plant had been known for when all structures were last tried."""
    excitation: tuple[float, ...] = ()
    """The sum of each reading's and input's squared distances from its mean, at that time."""
    unstable: int = 0
    """Re-solves in a row at which the data refuted that the base policy keeps the plant stable."""
    extended: int = 0
    """How many ticks the plant had been known for when new parts of a characteriser were last tried, or −1."""

    @property
    def unfinished(self) -> bool:
        """A characteriser has just gained or lost a part, so the same ticks have more to tell."""
        return self.extended < 0
