"""The supervisor of the learned policy: it gives authority in proportion to how well the model's promises come true.

It regresses how the readings have moved on how the model promised that the inputs would move them, and on a lagged
copy of that promise. So it measures the plant over the model: an `effect` in phase, and a `skew` out of phase. Loads
and noise owe nothing to the promise, and drop out. Old evidence gives way to new evidence, and only slowly to time.

| what it measures          | what it does                                                      |
| ------------------------- | ----------------------------------------------------------------- |
| an effect of 1, no skew   | plays the keen law                                                |
| any error                 | moves `keenness` toward 0, which is the robust law                |
| a larger effect, or skew  | divides the loop's gain by `factor`                               |
| the opposite effect       | hands the plant to the base policy, unless the error is shrinking |
"""

from dataclasses import dataclass, field
from math import hypot, sqrt

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.policy import Pace

OPPOSITE = "the state is running away, or the inputs make it worse; an unstable plant needs a stabilising plant.gain"
HUNTING = "the loop oscillates, and the model no longer predicts it"

NOISE = 5.0
"""Standard deviations of a promise at which a tick gives half of the evidence that one can give."""
KEEN, ROBUST = 0.25, 0.5
"""The relative errors up to which the keen law is played, and from which the robust one is."""
TOLERATED = 1.2
"""A larger effect that leaves the loop's gain as it is."""
MOST_FACTOR = 32.0
FORGIVING = 0.01
"""The evidence that a tick without any counts as, in favour of the model."""
TRUSTING = 0.5, 0.0, 0.5, 0.5, 0.0
"""The moments of a model that is right."""


@dataclass
class Authority:
    moments: Vector = field(default_factory=lambda: list(TRUSTING))
    """Fading means of promised², promised · lagged, lagged², moved · promised and moved · lagged."""
    effect: float = 1.0
    error: float = 0.0
    """What `factor` leaves of the model's relative error."""
    factor: float = 1.0
    keenness: float = 1.0
    doubted: int = 0
    """Ticks since the promises last came true."""
    suspect: int = 0
    """Ticks for which the inputs have seemed to have no effect or the opposite one, or to swing an unstable plant."""
    refuted: int = 0
    """Of those, the last ones on which the distance from the setpoint has not shrunk."""
    distance: float = 0.0

    def weigh(self, evidence: Array, pace: Pace) -> None:
        """Take a tick's (moved, promised, lagged). The readings were divided by `factor`."""
        (moved2, mp, ml), (_, pp, pl), (_, _, ll) = np.inner(evidence, evidence).tolist()
        if pp + ll < 1 and not self.doubted:
            return
        missed = sqrt(max(moved2 - 2 * mp + pp, 0.0) * pp)
        weight = pace.rate / (NOISE**2 + pp + ll + missed)
        kept, forgiven, g = 1 - weight * (pp + ll), FORGIVING * pace.rate, self.factor
        self.moments = pp, pl, ll, mp, ml = [
            (kept - forgiven) * old + weight * new + forgiven * trusting
            for old, new, trusting in zip(self.moments, (pp, pl, ll, g * mp, g * ml), TRUSTING)  # noqa: B905
        ]
        self.effect = effect = mp / pp
        skew = abs(ml - effect * pl) / sqrt(pp * (ll - pl * pl / pp + 0.02))
        size = effect if pace.unstable else hypot(effect, skew) + skew * SKEW
        self.factor = g = min(max(size / TOLERATED, 1.0), MOST_FACTOR)
        self.error = hypot(effect - g, skew) / g
        self.keenness = min(max((ROBUST - self.error) / (ROBUST - KEEN), 0.0), 1.0)
        self.doubted = self.doubted + 1 if g > 1 or self.error > KEEN / 2 else 0
        self.suspect = self.suspect + 1 if effect < KEEN or (pace.unstable and self.error > 1) else 0
        self.refuted *= self.suspect > 0

    def alarm(self, distance: float, pace: Pace) -> str | None:
        """Why the base policy must take over, if it must. `distance` is that of the priced outputs from their setpoints."""
        opposite = self.effect < -KEEN
        if not (opposite or (pace.unstable and self.error > 1.0)):
            self.refuted = 0
            return None
        self.distance = self.distance + pace.rate * (distance - self.distance) if self.refuted else distance
        self.refuted = self.refuted + 1 if distance >= 0.9 * self.distance and distance > 2 * NOISE else 1
        if self.refuted <= pace.patience:
            return None
        self.moments, self.refuted = [*TRUSTING[:3], 0.0, 0.0], 0
        return OPPOSITE if opposite else HUNTING
SKEW=0.5
