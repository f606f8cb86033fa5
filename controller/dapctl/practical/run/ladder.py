"""Gentler gains for errors too large for the rate limit.

A gain that suits the noise asks for moves far over the limit when the error is large. The actuator then lags, and the
loop overshoots or rings. So the action comes from the boldest gain whose whole way back nearly keeps the limit.
"""

import numpy as np

from dapctl.arrays import Array, Vector

_HORIZON = 48
_MARGIN = 1.5
"""Moves may exceed the limit by this factor: an LQR loop stays stable when its moves are cut by a third."""


class Ladder:
    def __init__(self, gains: Array, A: Array, B: Array, previous: Array, rate: Vector) -> None:
        """`gains` runs from the policy's own to the gentlest. `previous` picks u[t−1] from the state of (A, B)."""
        move, loops = (gains - previous) / (_MARGIN * np.array(rate)[:, None]), A + B @ gains
        moves = []
        for _ in range(_HORIZON):
            moves.append(move)
            move = move @ loops
        self._moves, self._changes = np.concatenate(moves, axis=1), gains - gains[0]

    def soften(self, u: Vector, error: Array) -> Vector:
        """The policy's action u under the gain that suits `error`, the state less its steady value."""
        if np.abs(self._moves[0] @ error).max() <= 1:
            return u
        fits = np.abs(self._moves @ error).max(1) <= 1
        softened: Vector = (u + self._changes[fits.argmax() if fits.any() else -1] @ error).tolist()
        return softened
