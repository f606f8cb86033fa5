"""A test for inputs that an upset has driven to a limit and left there.

An actuator that has reversed drives itself to a limit, and then looks exactly like an overload. Only letting go of it
tells the two apart, so that is done once, for just long enough to see the response.
"""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Mask, Vector
from dapctl.practical.history import RECENT_TICKS
from dapctl.practical.policy import Policy

_PATIENCE = 16
"""Ticks at the limit, beyond the dead time, before the test."""
_CLEAR = 10.0
"""Standard deviations by which the outputs must be off, and that the pulse must move them by."""
_PULSE = 4, 64
_LONGEST_PAUSE = 64 * RECENT_TICKS


@dataclass
class ReversalTest:
    upset: int = -RECENT_TICKS
    """The tick of the last step of the load."""
    pinned: int = 0
    """Ticks for which an input has been held at a limit since an upset."""
    left: int = 0
    """Ticks that the pulse still lasts."""
    inward: Vector | None = None
    not_before: int = 0
    pause: int = RECENT_TICKS
    """It doubles with each test, so that overloads that recur are left alone."""
    began: int = -2 * RECENT_TICKS
    """About when the tested upset began."""
    verdict: int = -RECENT_TICKS
    """The tick by which the response to the pulse has been seen."""

    def watch(self, held: Mask | None, now: int, policy: Policy) -> bool:
        """Count a tick on which these inputs' limits held the target back. True when the test is due."""
        if held is None or not held.any():
            self.pinned = 0
        elif self.pinned or now - self.upset < _PATIENCE:
            self.pinned += 1
        return self.pinned == len(policy.model.b) + _PATIENCE

    def start(self, inward: Array, errors: Array, policy: Policy, now: int) -> bool:
        """Begin a pulse of these sizes, unless the outputs are nearly right or the last test was recent."""
        model, spread = policy.model, policy.target.spread * policy.model.scale[: policy.model.states]
        if now < self.not_before or not inward.any() or not (np.abs(errors) * policy.priced > _CLEAR * spread).any():
            return False
        responses = model.step_responses(len(model.b) + _PULSE[1])[..., : model.inputs] @ inward
        clear = np.r_[(np.abs(responses) > _CLEAR * spread).any(1), True].argmax() - model.dead_times.min()
        self.left, self.inward = int(np.clip(clear, *_PULSE)), inward.tolist()
        self.began = now - self.pinned - len(model.b) - _PATIENCE // 2
        self.verdict = now + self.left + len(model.b) + _PATIENCE
        self.not_before, self.pause = now + self.pause, min(2 * self.pause, _LONGEST_PAUSE)
        return True

    def suspect(self, now: int) -> int:
        """Ticks since the upset that was last tested, while its verdict is open or the input is at a limit; or 0."""
        return now - self.began if self.pinned or now <= self.verdict + _PATIENCE else 0

    def shortened(self, wait: int, now: int) -> int:
        """The ticks until the next re-solve, which must come when the whole response has been seen."""
        return min(wait, self.verdict - now) if now < self.verdict else wait

    def action(self, u: Vector) -> Vector:
        self.left -= 1
        return [value + step for value, step in zip(u, self.inward or (), strict=True)]
