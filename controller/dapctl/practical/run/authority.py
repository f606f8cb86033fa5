"""The supervisor of the learned policy: it gives authority in proportion to how well the model's promises come true.

It regresses how the readings have moved on how the model promised that the inputs would move them, and on a lagged
copy of that promise. So it measures the plant over the model: an `effect` in phase, and a `skew` out of phase. Loads
and noise owe nothing to the promise, and drop out. Old evidence gives way to new evidence, and only slowly to time.

    it measures                                  it does
    an effect of 1, and no skew                  plays the keen law
    an error that the keen law may not bear      lowers `keenness` toward 0, which is the robust law
    a larger effect, or skew                     divides the loop's gain by `factor`
    a large error, and inputs that keep turning  doubles that factor at each turn
    the opposite effect, or turns to the end     hands the plant to the base policy

Authority is lost at once, and comes back slowly. `export/template.c` does the same, with these constants.
"""

from dataclasses import dataclass, field, replace
from math import hypot, sqrt
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.policy import Pace

OPPOSITE = "the state is running away, or the inputs make it worse; an unstable plant needs a stabilising plant.gain"
HUNTING = "the loop oscillates, and the model no longer predicts it"

NOISE = 5.0
"""Standard deviations of a promise at which a tick gives half of the evidence that one can give."""
TOLERATED = 1.2
"""A larger effect that leaves the loop's gain as it is."""
REFUTED = 0.5
"""The relative error from which the robust law, too, is in doubt."""
MOST_FACTOR = 64.0
SLOWLY = 0.025
"""The pace at which authority comes back, over that at which evidence is taken in."""
TURNS = 2.5
"""Fading count of the turns of an input that is more than the answer to one upset."""
TRUSTING = 0.5, 0.0, 0.5, 0.5, 0.0, 0.5
"""The moments of a model that is right."""


@dataclass
class Swing:
    """The turns of one input, in probe sizes. One counts if the way back is most of the way out."""

    extreme: float = 0.0
    size: float = 0.0
    """Of the present swing, with its sign."""
    turns: float = 0.0

    def turned(self, u: float, fading: float) -> bool:
        move, self.size, self.turns = u - self.extreme, fading * self.size, fading * self.turns
        if move * self.size > 0:
            self.extreme, self.size = u, self.size + move
        elif abs(move) > max(0.6 * abs(self.size), 0.5):
            self.extreme, self.size, self.turns = u, move, self.turns + 1
            return self.turns > TURNS
        return False


@dataclass
class Authority:
    moments: Vector = field(default_factory=lambda: list(TRUSTING))
    """Fading means of promised², promised · lagged, lagged², moved · promised, moved · lagged and moved²."""
    quick: Vector = field(default_factory=lambda: [1.0, 0.0])
    """The same regression over the last few ticks alone."""
    noise: float = 1.0
    """The fading mean square that this leaves, up to what the model expects."""
    upset: float = 0.0
    """That of the misses which no promise can have caused: a load has stepped, and the filter has yet to take it up."""
    flow: float = 0.0
    """The fading share of ticks that were evidence."""
    effect: float = 1.0
    skew: float = 0.0
    factor: float = 1.0
    keenness: float = 1.0
    suspect: int = 0
    """Ticks for which the model has been refuted."""
    opposed: int = 0
    """Ticks for which the effect has been the opposite one, and the `distance` from the setpoint has not shrunk."""
    distance: float = 0.0
    swings: tuple[Swing, ...] = ()
    """Of each input, while the model is refuted."""

    @property
    def error(self) -> float:
        return hypot(self.effect - 1, self.skew)

    @property
    def size(self) -> float:
        """Of how the readings have moved, over that of the promise."""
        return sqrt(self.moments[5] / self.moments[0])

    @property
    def mistimed(self) -> bool:
        """No factor on the gain explains the readings."""
        return self.effect < MISTIMED * self.size

    @property
    def full(self) -> bool:
        """The model has nothing against it."""
        return self.keenness == 1 and self.factor == 1

    def weigh(self, evidence: Array, pace: Pace) -> None:
        """Take a tick's (moved, promised, lagged). The readings were divided by `factor`."""
        (mm, mp, ml), (_, pp, pl), (_, _, ll) = np.inner(evidence, evidence).tolist()
        missed, g, slowly = max(mm - 2 * mp + pp, 0.0), self.factor, SLOWLY * pace.rate
        a, b = self.quick
        along, across = mp - a * pp - b * pl, ml - a * pl - b * ll
        left = mm - a * (mp + along) - b * (ml + across)
        self.noise += pace.rate * (min(left, missed, evidence.shape[1] / g**2) + 1e-3 - self.noise)
        self.upset += pace.rate * (max(min(left, missed) - UNP * (pp + ll), 0.0) - self.upset)
        step = QUICK / (pp + ll + self.noise)
        self.quick = [a + step * along, b + step * across]
        clear = max(1 - GATE * self.noise / (pp + ll + 1e-9), 0.0)
        if not clear and self.full:
            self.flow *= 1 - pace.rate
            return
        weight = clear * pace.rate / (NOISE**2 * self.noise + UW * self.upset + pp + ll + sqrt(missed * pp) * MISS)
        kept, forgiven = 1 - weight * (pp + ll), slowly / 2
        self.flow += 1 - kept - pace.rate * self.flow
        self.moments = pp, pl, ll, mp, ml, _ = [
            (kept - forgiven) * old + weight * new + forgiven * trusting
            for old, new, trusting in zip(self.moments, (pp, pl, ll, g * mp, g * ml, g * g * min(mm, 25 * (pp + ll))), TRUSTING, strict=True)
        ]
        self.effect = effect = mp / pp
        self.skew = skew = abs(ml - effect * pl) / sqrt(pp * (ll - pl * pl / pp + 0.02))
        # A smaller effect leaves a stable loop stable, unless it is the opposite one.
        excess = effect - 1 if pace.unstable else hypot(max(effect - 1, -effect, 0.0), skew)
        falling = slowly if self.mistimed else slowly + 1 - kept
        self.factor = min(max((1 + excess) / TOLERATED, g * (1 - falling), 1.0), MOST_FACTOR)
        deserved = (2 - 2 * self.error / pace.bearable) * (self.factor == 1)
        self.keenness = max(min(deserved, self.keenness + slowly + BACK * (1 - kept), 1.0), 0.0)
        self.suspect = self.suspect + 1 if self.error > REFUTED else 0

    def alarm(self, u: Array, distance: float, pace: Pace) -> str | None:
        """Why the base policy must take over, if it must; after a tick on which the policy had the plant.

        `u` is the action in probe sizes, and `distance` that of the priced outputs from their setpoints in spreads.
        """
        if self.effect > -REFUTED / 2:
            self.opposed = 0
        else:
            self.distance += (pace.rate if self.opposed else 1.0) * (distance - self.distance)
            self.opposed = self.opposed + 1 if distance >= max(0.9 * self.distance, 2 * NOISE) else 1
        # Feedback that follows a load leaves the readings still. That is no oscillation of its own.
        self.swings = self.swings or tuple(map(Swing, u.tolist()))
        turned = [swing.turned(value, 1 - 2 * SLOWLY * pace.rate) for swing, value in zip(self.swings, u.tolist(), strict=True)]
        turned = [any(turned) and self.flow > FLOW and self.mistimed and self.size > 1.5 * REFUTED]
        if any(turned) and not pace.unstable:
            self.factor = min(2 * self.factor, MOST_FACTOR)
        hunting = any(turned) and (self.factor == MOST_FACTOR or (pace.unstable and max(s.turns for s in self.swings) > 2 * TURNS))
        if not hunting and self.opposed <= pace.patience:
            return None
        self.moments, self.opposed, self.swings = [*TRUSTING[:3], 0.0, 0.0, 0.0], 0, ()
        return HUNTING if hunting else OPPOSITE

    def succeeding(self, last: Self, stronger: float) -> Self:
        """That of a new policy, which has only been tried on the ticks that it was fitted to."""
        return replace(self, factor=max(self.factor, last.factor / stronger) if last.factor > 1 else self.factor, keenness=min(self.keenness, last.keenness), swings=last.swings, opposed=last.opposed, distance=last.distance)

    def copy(self) -> Self:
        return replace(self, swings=tuple(map(replace, self.swings)))
MISS=.6
FLOW=.2
UNP=16
UW=3
GATE=2.5
QUICK=.4
MISTIMED=.8
BACK=.5
