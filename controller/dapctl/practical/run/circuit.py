"""The arithmetic of an ordinary tick: affine stages on one vector, of which the last must stay within bounds.

It runs stage by stage in C, where that was compiled at install, and otherwise as one dense product in numpy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.compiled import extension

Term = tuple[int, int, Array]
"""memory[row:] += block @ memory[column:], as (row, column, block)."""

_C = extension("dapctl.practical.run._program")


@dataclass(frozen=True)
class Program:
    memory: Array
    low: Array
    high: Array
    """The bounds of the last entries of the memory. They may be changed in place."""
    run: Callable[[Array, Vector], bool]
    """Takes the first inputs and the last ones, works out the stages, and says whether all is within bounds."""


class Circuit:
    """Its memory holds the inputs and then each stage. A slice of the memory stands for its signal."""

    def __init__(self, *sizes: int) -> None:
        self.inputs = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._size = sum(sizes)
        self._terms: list[Term] = []
        self._constants: list[Array] = []

    def stage(self, *terms: tuple[Array, slice], constant: Array | float = 0.0) -> slice:
        """constant + Σ block @ signal. Later blocks may have fewer rows. Raises ValueError unless all is finite."""
        first, rows = self._size, len(terms[0][0])
        if not all(np.isfinite(part).all() for part in (constant, *(block for block, _ in terms))):
            raise ValueError("it holds numbers that are not finite")
        self._terms += [(first, signal.start, np.ascontiguousarray(block)) for block, signal in terms if block.size]
        self._constants.append(constant + np.zeros(rows))
        self._size += rows
        return slice(first, self._size)

    def program(self, shown: slice, checked: slice) -> Program:
        """The stages before `shown` may be left out of the memory. Those from `checked` on have bounds, ±1 at first."""
        memory, high = np.zeros(self._size), np.ones(self._size - checked.start)
        parts = self._terms, np.concatenate(self._constants), memory, (low := -high), high
        return Program(memory, low, high, (_C.Sparse(*parts) if _C else Dense(*parts, shown.start)).run)


class Dense:
    def __init__(self, terms: list[Term], constant: Array, memory: Array, low: Array, high: Array, shown: int) -> None:
        inputs = len(memory) - len(constant)
        table = np.eye(len(memory), inputs + 1)
        table[inputs:, inputs] = constant
        for row, column, block in terms:
            rows, width = block.shape
            if column < inputs:
                table[row : row + rows, column : column + width] += block
            else:
                table[row : row + rows] += block @ table[column : column + width]
        self._matrix, self._constant = table[shown:, :-1].copy(), table[shown:, -1].copy()
        self._inputs, self._shown, self._checked = memory[:inputs], memory[shown:], memory[-len(low) :]
        self._low, self._high = low, high

    def run(self, head: Array, signals: Vector) -> bool:
        inputs, checked = self._inputs, self._checked
        inputs[: len(head)], inputs[-len(signals) :] = head, signals
        np.add(self._matrix.dot(inputs), self._constant, self._shown)
        within = (self._low <= checked) & (checked <= self._high)
        return bool(within[within.argmin()])  # Several times faster than all.
