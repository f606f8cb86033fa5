"""Costs and latencies, worked out a block of steps at a time."""

import numpy as np

from dapctl.arrays import Array, Mask, Tree
from dapctl.config import Config
from dapctl.costs import Cost
from dapctl.costs.batch import CostBatch
from dapctl.model import Model
from dapctl.practical.default_cost import default_cost
from dapctl.practical.settings import Settings
from dapctl_transport.gaps import latest
from dapctl_transport.health.evidence import Price
from dapctl_transport.health.record import Record
from dapctl_transport.storage.segment import Steps, errors

RECENT_STEPS = 1000
_FADE = 0.99
"""A step's weight in the mean square error, over that of the next."""
BUCKETS = (25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 10e-3, 100e-3)


class Monitor:
    def __init__(self, config: Config) -> None:
        plant = config.plant
        self.buckets = np.zeros(len(BUCKETS) + 1, dtype=np.int64)
        self.seconds = 0.0
        self.record = Record(plant)
        self.reconfigure(config)
        self._default: Cost | None = None
        self._sizes = plant.states, plant.inputs
        self._last: tuple[float, Array, Array] = np.nan, np.zeros(plant.states), np.zeros(plant.inputs)
        self._command = np.array(plant.u_rest)
        self._present: Cost | None = None
        self._usual: tuple[Cost, CostBatch] | None = None
        self._costs = self._latencies = np.empty(0)
        self._batch: CostBatch | None = None
        self._squares, self._weights = np.zeros((2, plant.states))
        self._summary: Tree | None = None

    def reconfigure(self, config: Config) -> None:
        self._plant = self.record.plant = config.plant
        self._unit = Settings.of(config).unit if config.learning.profile == "practical" else None

    def assume(self, model: Model | None) -> None:
        """Take the scales of the default cost, by which the controller goes while it has been given none."""
        if model and self._unit is not None:
            self._default = default_cost(model, self._unit)

    def prepare(self, cost: Cost, batch: CostBatch) -> None:
        """The cost of the next steps, made ready elsewhere."""
        self._usual = cost, batch

    def take(self, steps: Steps, costs: list[tuple[int, Cost | None]]) -> None:
        """Add to the column `cost`, which holds the priced part.

        `costs` has the row from which each cost holds, starting with row 0.
        """
        t, x, applied = self._last
        commands = np.vstack([self._command, steps["u"]])
        self._command = commands[-1]
        taken = np.where(np.isnan(steps["applied"]), commands[:-1], steps["applied"])  # As the controller assumes.
        xs, us = np.vstack([x, errors(steps, self._plant)]), np.vstack([applied, taken])
        self._weigh(xs[1:])
        self.record.take(steps)
        xs = latest(xs)  # A sensor without a reading is taken to read the same as before.
        ts = np.append(t, steps["t"])
        self._last = ts[-1], xs[-1], us[-1]
        self._present = costs[-1][1]
        unpriced = next((row for row, cost in costs if cost), len(steps))
        first_given = costs[0][1] is None and unpriced < len(steps)
        if unpriced:
            costs = [(row, cost or self._default) for row, cost in costs]
        with np.errstate(all="ignore"):
            values = self._values(np.hstack([xs[:-1], us[1:], us[1:] - us[:-1]]), costs) + steps["cost"]
        values[ts[1:] != ts[:-1] + 1] = np.nan  # What happened in a gap is not known.
        steps["cost"] = values
        steps["cost"][:unpriced] = np.nan  # The default cost changes with each model, so its record would mislead.

        latency = steps["latency"]
        self.buckets = self.buckets + np.bincount(np.searchsorted(BUCKETS, latency), minlength=len(self.buckets))
        self.seconds += float(latency.sum())
        if first_given:  # Its mean is not to be mixed with the default's.
            self._costs, values = self._costs[:0], values[unpriced:]
        self._costs = np.append(self._costs, values)[-RECENT_STEPS:]
        self._latencies = np.append(self._latencies, latency)[-RECENT_STEPS:]
        self._summary = None

    def summary(self) -> Tree:
        if self._summary is None:
            known, ms = self._costs[np.abs(self._costs) < 1e300], 1e3 * np.sort(self._latencies)
            ranks = {"p50": len(ms) // 2, "p99": len(ms) * 99 // 100, "max": -1}
            self._summary = {
                "cost": float(known.mean()) if len(known) else None,
                "error_rms": self._errors(),
                "latency_ms": {name: float(ms[rank]) for name, rank in ranks.items()} if len(ms) else None,
            }
        return self._summary

    def priced(self) -> Mask:
        """The states that the cost prices. The setpoints of the others mean nothing."""
        states = self._plant.states
        priced: Mask = np.full(states, self._batch is None)
        for term in self._batch.terms if self._batch else ():
            priced |= (term.weight[-1][:, None] * term.matrix[-1, :, :states]).any(0)
        return priced

    def price(self) -> Price | None:
        """By the present cost, if one has been given."""
        if (cost := self._present) is None:
            return None

        def steady(errors: Array, inputs: Array) -> Array:
            with np.errstate(all="ignore"):
                return self._batch_of(cost).evaluate(np.hstack([errors, inputs, 0 * inputs])[:, None])[0][:, 0]

        return steady

    def _batch_of(self, cost: Cost) -> CostBatch:
        if self._usual is None or self._usual[0] is not cost:
            self._usual = cost, CostBatch([cost], *self._sizes)
        return self._usual[1]

    def _weigh(self, errors: Array) -> None:
        seen, weights = np.abs(errors) < 1e100, _FADE ** np.arange(len(errors))[::-1]
        self._squares = _FADE ** len(errors) * self._squares + weights @ np.where(seen, errors, 0.0) ** 2
        self._weights = _FADE ** len(errors) * self._weights + weights @ seen

    def _errors(self) -> list[float | None]:
        sums = zip(self._squares.tolist(), self._weights.tolist(), self.priced(), strict=True)
        return [(square / weight) ** 0.5 if weight and shown else None for square, weight, shown in sums]

    def _values(self, signals: Array, costs: list[tuple[int, Cost | None]]) -> Array:
        values = np.full(len(signals), np.nan)
        ends = [row for row, _ in costs[1:]] + [len(signals)]
        spans = [(row, end, cost) for (row, cost), end in zip(costs, ends, strict=True) if cost and end > row]
        if len(spans) == 1:
            row, end, cost = spans[0]
            self._batch = self._batch_of(cost)
            values[row:end] = self._batch.evaluate(signals[row:end, None])[0][:, 0]
        elif spans:  # A cost, once known, stays known: the spans reach to the end of the block.
            self._batch = batch = CostBatch([cost for row, end, cost in spans for _ in range(row, end)], *self._sizes)
            values[spans[0][0] :] = batch.evaluate(signals[spans[0][0] :])[0]
        return values
