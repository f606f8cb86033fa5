"""All that a policy knows of the present.

readings → repeats → compensator → frame → Kalman filter → steady filters → authority
"""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import Policy
from dapctl.practical.repeats import Repeats
from dapctl.practical.run.authority import Authority
from dapctl.practical.run.compensator import Compensator, Trace
from dapctl.practical.run.estimator import Estimator
from dapctl.practical.run.frame import Frame
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.steady import SteadyFilters


@dataclass(frozen=True)
class Track:
    """All that a tracker remembers."""

    estimate: Estimate
    steady: Array
    authority: Authority
    frame: Frame | None
    repeats: Repeats | None
    trace: Trace | None = None


class Tracker:
    def __init__(self, policy: Policy, dynamics: Dynamics, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self.estimator = Estimator(policy.model, dynamics, policy.observer, bound)
        self.steady, self.authority = SteadyFilters(policy, dynamics), Authority()
        self.frame: Frame | None = None
        """None until the loop's gain has been divided."""
        self._repeats: Repeats | None = None
        characteriser = policy.model.characteriser
        self.compensator = Compensator(policy.model, dynamics, characteriser) if characteriser else None
        self._holds, self._pace, self._gap = policy.holds, policy.pace, policy.gap
        self._d_centre = policy.model.centre[policy.model.states + policy.model.inputs :].tolist()

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Start with no knowledge of the ticks before, except the load and how far the model is to be trusted."""
        self._repeats = None if self._holds is None else Repeats.at(np.array(x))
        self.authority.opposed, self.authority.swings = 0, ()
        if self.compensator:
            x, applied = self.compensator.begin(x, applied, d)
        x, d = self.frame.x(x) if self.frame else x, self.seen(d)
        self.estimator.begin(x, applied, d)
        x, _ = self.estimator.believed(x)
        self.steady.begin(self.estimator.values, self.frame.raw(x, applied, d) if self.frame else x + applied + d)

    def step(self, x: Vector, applied: Vector, d: Vector, blind: bool = False) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]. A `blind` tick is no evidence."""
        if self._repeats and self._holds is not None:
            self._repeats = self._repeats.after(np.array(x), self._holds)
            x = np.where(self._repeats.counts, np.nan, x).tolist()
        if self.compensator:
            x, applied = self.compensator.step(x, applied, d)
        frame, estimator, authority = self.frame, self.estimator, self.authority
        x, d = frame.x(x) if frame else x, d and self.seen(d)
        estimator.step(x, applied, d)
        if self.compensator:
            self.compensator.expect(estimator.values, frame.factor if frame else 1.0)
        x, bounded = (x, x) if estimator.ordinary else estimator.believed(x)
        self.steady.step(x + applied + d, frame.raw(bounded, applied, d) if frame else bounded + applied + d)
        if not blind:
            # In a frame, the estimates that fill a slow sensor's gaps would only confirm its factor.
            authority.weigh(
                self.steady.evidence * 0 if self._gap and authority.factor > 1 else self.steady.evidence, self._pace
            )
        if authority.factor != (frame.factor if frame else 1.0):
            self.frame = (frame or Frame(1.0, [0.0] * len(x), [0.0] * len(d))).turned(authority.factor, x, d)

    def seen(self, d: Vector) -> Vector:
        """A disturbance that has never been read counts as the model's centre, where it has no effect."""
        d = [value if value == value else centre for value, centre in zip(d, self._d_centre, strict=True)]
        return self.frame.d(d) if self.frame else d

    def state(self) -> Track:
        estimate, trace = self.estimator.state(), self.compensator.trace.copy() if self.compensator else None
        return Track(estimate, self.steady.values.copy(), self.authority.copy(), self.frame, self._repeats, trace)

    def restore(self, track: Track) -> None:
        self.estimator.restore(track.estimate)
        self.steady.values[:], self.authority = track.steady, track.authority.copy()
        self.frame, self._repeats = track.frame, track.repeats
        if self.compensator and track.trace:
            self.compensator.trace = track.trace.copy()
