"""The steady filters that run beside the Kalman filter, on the readings that it has believed. All is linear.

One is the robust law's: its state ξ', and its innovations in the basis λ. The other has the Kalman filter's fast gain,
so that it soon takes up any load, and it runs twice. On the readings alone, its innovation is how they have `moved`.
On the inputs alone, it is how the model has `promised` that they would. The supervisor compares the two.
"""

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import Policy
from dapctl.practical.run.circuit import Circuit


class SteadyFilters:
    def __init__(self, policy: Policy, dynamics: Dynamics) -> None:
        model, robust, fast, pace = policy.model, policy.robust, policy.observer.gain[1], policy.pace
        dx, h, size = model.states, dynamics.hidden, len(dynamics.transition)
        own, by_drives = np.hsplit(dynamics.transition, [size])
        is_input, C, eye = np.arange(model.drives) < model.inputs, np.eye(dx, size, dx), np.eye(dx)
        of_inputs = np.r_[np.zeros(h), dynamics.steady[dynamics.outputs :, dx:] @ is_input] > 0
        corrected = np.eye(size) - np.pad(fast, ((0, size - h), (0, 0))) @ C

        # The fast filter's two passes share one past. That of the inputs counts only in the second.
        circuit = Circuit(size, len(robust.basis.A), size, h, dx, dx, dx, dx + model.drives, dx + model.drives)
        state, memory, by_readings, by_inputs, moved, promised, lagged, *signals = circuit.inputs
        seen, raw = (
            circuit.stage((np.diag(1 / model.scale), one), constant=-model.centre / model.scale) for one in signals
        )
        (x, drives), (raw_x, raw_drives) = (
            (slice(one.start, one.start + dx), slice(one.start + dx, one.stop)) for one in (seen, raw)
        )
        predicted = circuit.stage((own, state), (by_drives, drives))
        innovation = circuit.stage((eye, x), (-C, predicted))
        hidden = np.arange(size)[:, None] < h
        first = circuit.stage(
            (own * ~(hidden & of_inputs), by_readings), (by_drives * ~(hidden & is_input), raw_drives)
        )
        second = circuit.stage(
            (own[:h, :h], by_inputs), (own[:h] * of_inputs, by_readings), (by_drives[:h] * is_input, drives)
        )
        # The next values, in the order of the inputs.
        start = circuit.stage((np.eye(size), predicted), (robust.L, innovation))
        circuit.stage((robust.basis.A, memory), (robust.basis.B, innovation))
        circuit.stage((corrected, first), (fast, raw_x))
        circuit.stage((corrected[:h, :h], second))
        weight = np.diag(policy.evidence_weights)
        circuit.stage((weight, raw_x), (-weight @ C, first), (pace.smoothing * eye, moved))
        circuit.stage((weight @ C[:, :h], second), (pace.smoothing * eye, promised))
        program = circuit.program(start, circuit.stage(((1 - pace.lag) * eye, promised), (pace.lag * eye, lagged)))
        self._run, self._next = program.run, program.memory[start.start :]

        self._model, self._at_rest, self._steady = model, at_rest(policy, dynamics), dynamics.steady
        self._hidden, self._memory = h, memory
        self.values = np.zeros(len(self._next))
        self.evidence = self.values[-3 * dx :].reshape(3, dx)
        """(moved, promised, a lagged copy of that), in standard deviations."""

    def begin(self, estimate: Array, raw: Vector) -> None:
        """From the Kalman filter's first values, and (x, u, d) outside any frame."""
        model, h, size = self._model, self._hidden, self._memory.start
        scaled = (np.array(raw) - model.centre) / model.scale
        inputs = np.isin(np.arange(len(scaled)), model.states + np.arange(model.inputs))
        past, by_inputs = (self._steady @ scaled)[h - model.states :], self._at_rest @ (scaled * inputs)
        self.values[:] = 0.0
        self.values[:size] = estimate[:size]
        self.values[self._memory.stop : -3 * model.states] = np.r_[self._at_rest @ (scaled * ~inputs), past, by_inputs]

    def step(self, signals: Vector) -> None:
        """Take x[t] and (u, d)[t−1] as the policy sees them, and then again outside any frame."""
        self._run(self.values, signals)
        self.values[:] = self._next

    def memory(self, estimate: Array) -> Array:
        """The robust law's, beside the Kalman filter's values."""
        return np.concatenate([self.values[: self._hidden] - estimate[: self._hidden], self.values[self._memory]])


def at_rest(policy: Policy, dynamics: Dynamics) -> Array:
    """From constant (x, u, d) to the hidden state of the fast filter."""
    fast, (h, dx) = policy.observer.gain[1], policy.observer.gain[1].shape
    corrected = np.eye(h) - fast @ np.eye(dx, h, dx)
    pushed = np.hstack([fast, corrected[:, dx : 2 * dx] @ policy.model.b.sum(0)])
    state: Array = np.linalg.solve(np.eye(h) - corrected @ dynamics.transition[:h, :h], pushed)
    return state
