"""The supervisor of the learned policy: it gives authority in proportion to how well the model's promises come true.

It regresses how the readings have moved on how the model promised that the inputs would move them, and on a lagged
copy of that promise. So it measures the plant over the model: an `effect` in phase, and a `skew` out of phase. Loads
and noise owe nothing to the promise, and drop out. Old evidence gives way to new evidence, and only slowly to time.

    it measures                                    it does
    an effect of 1, and no skew                    plays the keen law
    an error that the keen law may not bear        lowers `keenness` toward 0, which is the robust law
    a larger effect, or skew                       divides the loop's gain by `factor`
    an input that swings on, and helps nothing     drops the keen law, then doubles that factor each cycle
    an opposite effect, a runaway, endless swings  hands the plant to the base policy

Authority is lost at once, and comes back slowly. `kernel/authority.c` does the same.
"""

from dataclasses import dataclass, field, replace
from math import hypot, sqrt
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.policy import Pace

OPPOSITE = "the state is running away, or the inputs make it worse; an unstable plant needs a stabilising plant.gain"
HUNTING = "the loop oscillates, and the model no longer predicts it"

CLEAR = 5.0
"""Standard deviations of a promise at which a tick gives half of the evidence that one can give."""
TOLERATED = 1.2
"""A larger effect that leaves the loop's gain as it is."""
REFUTED = 0.5
"""The relative error from which the robust law, too, is in doubt."""
ALIKE = 0.75
"""A correlation, or a ratio of sizes, from which two signals count as much the same."""
SLOWLY = 0.025
"""The pace at which authority comes back, over that at which evidence is taken in."""
TURNS = 5
"""An input's turns, its first move among them, that are more than the answer to one upset."""
SWUNG = 3.0
"""Spreads by which the distance from the setpoints must change in each of them."""
LARGE = 10.0
"""Spreads from the setpoints at which an error is large."""
MOST_FACTOR = 64.0
TRUSTING = 0.5, 0.0, 0.5, 0.5, 0.0, 0.5
"""The moments of a model that is right."""


@dataclass
class Swing:
    """The turns of one input, in probe sizes. One counts if the way back is most of the way out, it comes at about the
    pace of the last, and the outputs' distance from their setpoints has swung too.
    """

    extreme: float
    nearest: float
    farthest: float
    size: float = 0.0
    """Of the present swing, with its sign."""
    turns: int = 0
    age: int = 0
    last_age: int = 0

    def turned(self, u: float, distance: float, patience: int) -> bool:
        move, self.age = u - self.extreme, self.age + 1
        self.nearest, self.farthest = min(self.nearest, distance), max(self.farthest, distance)
        if self.age > (3 * self.last_age + patience if self.turns > 1 else 8 * patience):
            self.extreme, self.size, self.turns, self.age = u, 0.0, 0, 0
        elif move * self.size > 0:
            self.extreme, self.size = u, self.size + move
        elif abs(move) > max(0.6 * abs(self.size), 0.5):
            steady = self.turns < 2 or self.last_age <= 3 * self.age + patience
            self.turns = (self.turns * steady + 1) * (self.farthest - self.nearest > SWUNG or not self.turns)
            self.extreme, self.size, self.last_age, self.age = u, move, self.age, 0
            self.nearest = self.farthest = distance
            return True
        return False


@dataclass
class Evidence:
    """The regression. In its formulas m is moved, p promised and l lagged, and two of them are an inner product."""

    moments: Vector = field(default_factory=lambda: list(TRUSTING))
    """Weighted means of pp, pl, ll, mp, ml and mm."""
    quick: Vector = field(default_factory=lambda: [1.0, 0.0])
    """The coefficients over the last few ticks alone."""
    noise: float = 1.0
    """The fading mean square that those leave, up to what the model expects."""
    upset: float = 0.0
    """That of what no promise can have caused: a load has stepped, and the filter has yet to take it up."""

    def take(self, signals: Array, factor: float, rate: float) -> float:
        """Take a tick's (moved, promised, lagged), and return the share of the old evidence that it has replaced."""
        (mm, mp, ml), (_, pp, pl), (_, _, ll) = np.inner(signals, signals).tolist()
        (a, b), promise = self.quick, factor * factor * (pp + ll)
        along, across = mp - a * pp - b * pl, ml - a * pl - b * ll
        missed = max(mm - 2 * factor * mp + factor * factor * pp, 0.0)
        left = min(mm - a * (mp + along) - b * (ml + across), missed)
        self.noise = min(
            self.noise + rate * (min(max(left, 0.0), CLEAR * signals.shape[1]) + 1e-3 - self.noise), signals.shape[1]
        )
        self.upset += rate * (max(left - 16 * promise, 0.0) - self.upset)
        step = 0.4 * factor * factor / (promise + self.noise)
        self.quick = [a + step * along, b + step * across]
        # The answer to noise is correlated with that noise, so only a promise that stands out from it counts.
        if (clear := 1 - CLEAR * self.noise / (promise + 1e-9)) <= 0:
            return 0.0
        taken: float = (
            clear
            * rate
            * promise
            / (CLEAR**2 * self.noise + 3 * self.upset + promise + 0.6 * factor * sqrt(missed * pp))
        )
        news = pp, pl, ll, mp, ml, min(mm, CLEAR**2 * promise)
        self.moments = [old + taken * (new / (pp + ll) - old) for old, new in zip(self.moments, news, strict=True)]
        return taken

    def forgive(self, share: float) -> None:
        self.moments = [old + share * (new - old) for old, new in zip(self.moments, TRUSTING, strict=True)]

    def measured(self) -> tuple[float, float, float]:
        """The effect, the skew, and the whole size of how the readings have moved over that of the promise."""
        pp, pl, ll, mp, ml, mm = self.moments
        return mp / pp, abs(ml - mp / pp * pl) / sqrt(pp * (ll - pl * pl / pp + 0.02)), sqrt(mm / pp)


@dataclass
class Authority:
    evidence: Evidence = field(default_factory=Evidence)
    keenness: float = 1.0
    factor: float = 1.0
    suspect: int = 0
    """Ticks for which the model has been refuted."""
    opposed: int = 0
    """Ticks for which the `distance` from the setpoint has stayed under an opposite effect, or soared under little."""
    distance: float = 0.0
    swings: tuple[Swing, ...] = ()
    """Of each input, while any has turned lately."""

    @property
    def calm(self) -> bool:
        return self.keenness == 1 and not self.swings

    def weigh(self, signals: Array, pace: Pace) -> None:
        """Take a tick's (moved, promised, lagged)."""
        taken, slowly = self.evidence.take(signals, self.factor, pace.rate), SLOWLY * pace.rate
        if not taken and self.keenness == 1:
            return
        self.evidence.forgive(slowly / 2)
        effect, skew, size = self.evidence.measured()
        # A smaller effect leaves a stable loop stable, unless it is the opposite one.
        excess = effect - 1 if pace.unstable else hypot(max(effect - 1, -effect, 0.0), skew)
        swinging = any(swing.turns > 1 for swing in self.swings)
        falling, error = slowly + taken * (effect >= ALIKE * size) * (not swinging), hypot(effect - 1, skew)
        self.factor = min(max((1 + excess) / TOLERATED, (1 - falling) * self.factor, 1.0), MOST_FACTOR)
        deserved = 2 - 2 * error / pace.bearable if self.factor == 1 else 0.0
        earned = 0.0 if swinging else slowly + taken / 2
        self.keenness = max(min(deserved, self.keenness + earned, 1.0), 0.0)
        self.suspect = self.suspect + 1 if error > REFUTED else 0

    def alarm(self, u: Vector, distance: float, pace: Pace) -> str | None:
        """Why the base policy must take over, if it must; after a tick on which the policy had the plant.

        `u` is the action in probe sizes, and `distance` that of the priced outputs from their setpoints in spreads.
        """
        effect, skew, size = self.evidence.measured()
        if effect >= (REFUTED if size > ALIKE else -REFUTED / 2):
            self.opposed = 0
        else:
            self.distance += (pace.rate if self.opposed else 1.0) * (distance - self.distance)
            growth = 0.9 if min(effect, self.evidence.quick[0]) < -REFUTED / 2 else 1.5
            self.opposed = self.opposed + 1 if distance >= max(growth * self.distance, LARGE) else 1
        swings = self.swings or tuple(Swing(value, distance, distance) for value in u)
        turned = [
            swing.turned(value, distance, pace.patience) and swing.turns >= TURNS
            for swing, value in zip(swings, u, strict=True)
        ]
        self.swings, hunting = swings if distance > SWUNG or any(swing.turns for swing in swings) else (), False
        # Feedback that follows a load leaves the readings still. That is no oscillation of its own.
        if any(turned) and size > ALIKE:
            # Only the keen law can swing at a pace that is too fast for the evidence.
            guilty = not (self.keenness and pace.keen) and hypot(effect - 1, skew) > TOLERATED - 1
            hunting = guilty and (pace.unstable or 2 * self.factor > MOST_FACTOR)
            self.factor = min(2 * self.factor, MOST_FACTOR) if guilty and not pace.unstable else self.factor
            self.keenness = 0.0
            for swing in swings:
                swing.turns = min(swing.turns, TURNS - 2)
        if not hunting and self.opposed <= (pace.patience // 4 if pace.unstable else pace.patience):
            return None
        self.evidence.moments, self.opposed, self.swings = [*TRUSTING[:3], 0.0, 0.0, 0.0], 0, ()
        return HUNTING if hunting else OPPOSITE

    def succeeding(self, last: Self, stronger: float) -> Self:
        """That of a new policy, which has been tried only on ticks that it was fitted to. So it starts with no more
        than the `last` had, for a model whose inputs act so much `stronger`.
        """
        factor = min(max(self.factor, last.factor / stronger if last.factor > 1 else 1.0), MOST_FACTOR)
        keenness = min(self.keenness, last.keenness)
        return replace(last, evidence=self.evidence, suspect=self.suspect, factor=factor, keenness=keenness)

    def copy(self) -> Self:
        return replace(self, evidence=replace(self.evidence), swings=tuple(map(replace, self.swings)))
