"""Notices a model that is slightly but steadily wrong, which no single tick shows."""

from array import array

import numpy as np

from dapctl.arrays import Tree, Vector

BLOCK = 128
_FADING = 0.8


class BiasWatch:
    """Tests, block by block, whether the regressors explain the residuals. It only calls for a closer look."""

    def __init__(self, plan: Tree) -> None:
        self._dx, self._samples = len(plan["gauge"]), plan["samples"]
        self._width = self._dx + len(plan["exposure"])
        self._block = array("d")
        self._moments = np.zeros((self._width + 1, self._width + 1))

    def suspects(self, seen: Vector) -> bool:
        """Take a tick's `Policy.seen`. True at most once a block."""
        self._block.fromlist(seen)
        if len(self._block) < BLOCK * self._width:
            return False
        table = np.full((BLOCK, self._width + 1), self._samples**-0.5)
        table[:, :-1], self._block = np.frombuffer(self._block).reshape(BLOCK, -1), array("d")
        self._moments = _FADING * self._moments + table.T @ table
        dx = self._dx
        G, scores = self._moments[dx:, dx:], self._moments[dx:, :dx]
        # The scores scatter by the noise, less so as faded blocks fill the sum, and by the model's own error.
        filled = (1 - _FADING) * G[-1, -1] * self._samples / BLOCK
        spread = G * ((2 - filled) / (1 + _FADING)) + G @ G + 1e-9 * np.eye(len(G))
        explained, freedom = np.vdot(scores, np.linalg.solve(spread, scores)), scores.size
        load = scores[-1] @ scores[-1] / spread[-1, -1]
        return bool(explained > 1.3 * freedom + 6 * freedom**0.5 + 15 or load > dx + 4 * dx**0.5 + 18)

    def state(self) -> Tree:
        return {"block": np.array(self._block), "moments": self._moments}

    def restore(self, state: Tree) -> None:
        self._block, self._moments = array("d", state["block"].tobytes()), state["moments"]
