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
        model, robust, fast = policy.model, policy.robust, policy.observer.gain[1]
        dx, du, h, size = model.states, model.inputs, dynamics.hidden, len(dynamics.transition)
        A, C, by_drives = dynamics.transition[:h, :h], np.eye(dx, h, dx), dynamics.transition[:, size:]
        by_past, of_inputs = dynamics.transition[:h, h:size], dynamics.steady[dynamics.outputs :, dx : dx + du].any(1)
        is_input, keep = np.arange(model.drives) < du, policy.pace.lag
        weight = np.diag((np.diag(policy.observer.covariance[1])[dx : 2 * dx] + model.quiet.sensor) ** -0.5)

        circuit = Circuit(h, size - h, len(robust.basis.A), h, h, dx, dx, dx, dx + model.drives)
        hidden, past, memory, by_readings, by_inputs, moved, promised, lagged, signals = circuit.inputs
        scaled = circuit.stage((np.diag(1 / model.scale), signals), constant=-model.centre / model.scale)
        x, drives = slice(scaled.start, scaled.start + dx), slice(scaled.start + dx, scaled.stop)
        state = slice(hidden.start, past.stop)
        predicted = circuit.stage((dynamics.transition[:, :size], state), (by_drives, drives))
        innovation = circuit.stage((np.eye(dx), x), (-C, predicted))
        first = circuit.stage((A, by_readings), (by_past * ~of_inputs, past), (by_drives[:h] * ~is_input, drives))
        second = circuit.stage((A, by_inputs), (by_past * of_inputs, past), (by_drives[:h] * is_input, drives))
        # The next values, in the order of the inputs.
        start = circuit.stage((np.eye(size), predicted), (robust.L, innovation))
        circuit.stage((robust.basis.A, memory), (robust.basis.B, innovation))
        circuit.stage((np.eye(h) - fast @ C, first), (fast, x))
        circuit.stage((np.eye(h) - fast @ C, second))
        kept, weight = policy.pace.smoothing * np.eye(dx), np.sqrt(1 - policy.pace.smoothing**2) * weight
        circuit.stage((weight, x), (-weight @ C, first), (kept, moved))
        circuit.stage((weight @ C, second), (kept, promised))
        last = circuit.stage(((1 - keep) * np.eye(dx), promised), (keep * np.eye(dx), lagged))
        program = circuit.program(start, last)
        self._run, self._next = program.run, program.memory[start.start :]

        self._model, self._size, self._hidden, self._memory = model, size, hidden, memory
        pushes = np.zeros((h, model.drives))
        pushes[dx : 2 * dx] = model.b.sum(0)
        kept = np.eye(h) - fast @ C
        self._at_rest = np.linalg.solve(np.eye(h) - kept @ A, np.hstack([fast, kept @ pushes]))
        """From constant (x, u, d) to the fast filter's state."""
        self.values = np.zeros(len(self._next))
        self.evidence = self.values[-3 * dx :].reshape(3, dx)
        """(moved, promised, a lagged copy of that), in standard deviations."""

    def begin(self, estimate: Array, signals: Vector) -> None:
        """From the Kalman filter's first values, and (x, u, d)."""
        model = self._model
        scaled = (np.array(signals) - model.centre) / model.scale
        inputs = np.isin(np.arange(len(scaled)), model.states + np.arange(model.inputs))
        fast = self._at_rest @ np.column_stack([scaled * ~inputs, scaled * inputs])
        self.values[:] = 0.0
        self.values[: self._size], self.values[self._memory.stop :][: fast.size] = estimate[: self._size], fast.T.ravel()

    def step(self, signals: Vector) -> None:
        """Take x[t] and (u, d)[t−1]."""
        self._run(self.values, signals)
        self.values[:] = self._next

    def memory(self, estimate: Array) -> Array:
        """The robust law's, beside the Kalman filter's values."""
        return np.concatenate([self.values[self._hidden] - estimate[self._hidden], self.values[self._memory]])
