"""All that a loop is judged by, at one moment. Outputs count by i, and inputs by j."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl_transport.gaps import stretches
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.reach import Reach
from dapctl_transport.health.record import ROWS, Record, Span
from dapctl_transport.health.series import innovation, median

_AT_LIMIT = 0.02
"""An input this near to a limit, as a share of its range, stands at it."""
_OF_LATE, _OF_EVER = 0.02, 0.005
"""An error below these shares of the range that its output has covered, lately and ever, is not worth a word."""
_UNKNOWN_DELAY = 30
_RELAY_SPELLS = 2.5

Price = Callable[[Array, Array], Array]
"""The cost of each row of errors and of inputs, held steady."""


class Wire(NamedTuple):
    input: int
    sign: float
    """Of its effect on the output; 0 if that is not known."""


@dataclass(frozen=True)
class Evidence:
    record: Record
    reach: Reach | None
    """Of the model, if there is one."""
    confident: bool
    priced: Mask
    """The outputs that the cost prices. The setpoints of the others mean nothing."""
    price: Price | None
    """None for the default cost, which minds any error and no steady action."""
    scheduled: bool
    """Prices or limits follow a schedule."""

    @property
    def manual(self) -> bool:
        return self.record.manual

    @property
    def plant(self) -> PlantConfig:
        return self.record.plant

    @cached_property
    def spans(self) -> list[Span]:
        return self.record.spans()

    @cached_property
    def steady(self) -> list[Span]:
        """Without the steps that a test signal or the base policy has played."""
        return [span.last(self.record.steady) for span in self.spans]

    def recent(self, steps: int) -> Span:
        """At the finest resolution that holds them; or as many as are held."""
        return next((span for span in self.spans if steps <= ROWS * span.stride), self.spans[-1]).last(steps)

    @property
    def delay(self) -> int:
        """The steps that any effect may take to show."""
        lags = self.reach.lags if self.reach else 0
        return lags if self.reach and (self.confident or not self.manual) else max(lags, _UNKNOWN_DELAY)

    @cached_property
    def ranges(self) -> Array:
        """Of the inputs. One without limits is taken to have used a quarter of its range."""
        ranges: Array = np.subtract(self.plant.u_max, self.plant.u_min)
        if np.isinf(ranges).any():
            used = np.ptp(np.vstack([span.inputs for span in self.spans]), axis=0)
            ranges = np.where(np.isinf(ranges), 4 * used, ranges)
        return ranges

    def sides(self, span: Span, j: int) -> Array:
        """For each row: -1 at the lower limit, 1 at the upper, or 0."""
        u, near = span.inputs[:, j], _AT_LIMIT * self.ranges[j]
        sides: Array = (u >= self.plant.u_max[j] - near) * 1.0 - (u <= self.plant.u_min[j] + near)
        return sides

    def switched(self, j: int) -> bool:
        """Whether the input is known to have no values between those that it takes."""
        return bool(self.plant.u_levels[j])

    def on_off(self, j: int) -> bool:
        """Whether another's controller has given the input two values only, as far as the record shows."""
        u = next((span.inputs[:, j] for span in self.spans if len(span) and np.ptp(span.inputs[:, j])), None)
        return self.manual and u is not None and bool(np.mean((u == u.min()) | (u == u.max())) > 0.95)

    def patience(self, j: int) -> int:
        """A relay always stands somewhere, so it must stand for longer than it usually does. 0 for other inputs."""
        if not (self.switched(j) or self.on_off(j)):
            return 0
        usual = 0
        for span in self.spans:
            spells = stretches(np.diff(span.inputs[:, j]) == 0)
            ended = [spell.stop - spell.start + 1 for spell in spells if spell.stop < len(span) - 1]
            usual = max(usual, span.stride * max(ended, default=0)) if len(ended) > 1 else usual
        return int(_RELAY_SPELLS * usual)

    def noise(self, i: int) -> float:
        if i not in self._noises:
            self._noises[i] = innovation(self.spans[0].readings(i))
        return self._noises[i]

    def negligible(self, i: int) -> float:
        """The largest error that is not worth a word."""
        return float(self._negligible[i])

    def persisting(self, i: int, steps: int) -> float:
        """The error now, if it has been worth a word on one side for nearly all these steps; or 0."""
        errors, error = self.recent(steps).errors[:, i], median(self.spans[0].errors[-5:, i])
        return error if np.count_nonzero(np.sign(error) * errors > self.negligible(i)) > 0.9 * len(errors) else 0.0

    def minds(self, i: int, error: float) -> bool:
        """Whether the cost would be less without this error of an output."""
        if self.price is None or not self.record.steps:
            return True
        errors, inputs = (np.tile(rows[-1], (2, 1)) for rows in (self.spans[0].errors, self.spans[0].inputs))
        errors[:, i] = error, 0.0
        costs = self.price(errors, inputs)
        return bool(costs[0] > costs[1])

    def wire(self, i: int) -> Wire:
        """The input that serves an output: by another's controller in manual, or else by the model or the file."""
        modelled = [self.reach.effects[i]] if self.reach else []
        sources = [self._answers[i], *modelled] if self.manual else [*modelled, self._answers[i]]
        for effects in [*sources, np.array(self.plant.effect[i])]:
            if effects.any():
                return Wire(j := int(np.abs(effects).argmax()), float(np.sign(effects[j])))
        return Wire(min(i, self.plant.inputs - 1), 0.0)

    def finding(self, cause: str, words: str, i: int, j: int, **more: str) -> Finding:
        names = {"output": self.plant.x_signals[i].name, "input": self.plant.u_signals[j].name}
        return Finding(cause, words, names | more)

    def duration(self, steps: float) -> str:
        words = f"{steps:,.0f} steps"
        if not self.plant.period:
            return words
        seconds = steps * self.plant.period
        size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
        return f"{words} ({seconds / size:.3g} {unit})"

    @cached_property
    def _negligible(self) -> Array:
        record, span = self.record, self.spans[len(self.spans[1]) > 0]
        lately, ever = np.ptp(span.errors + span.setpoints, axis=0), np.nan_to_num(record.highest - record.lowest)
        digit = np.where(1.5 * record.repeats.resolution < ever, 1.01 * record.repeats.resolution, 0.0)
        least: Array = np.max([_OF_LATE * lately, _OF_EVER * ever, 1e-4 * np.abs(span.setpoints[-1]), digit], axis=0)
        return least

    @cached_property
    def _noises(self) -> dict[int, float]:
        return {}

    @cached_property
    def _answers(self) -> Array:
        """How closely each input's moves oppose each error and its changes, (states, inputs)."""
        answers = np.zeros((self.plant.states, self.plant.inputs))
        for span in self.spans[:2]:
            moves = _unit(np.diff(span.inputs, axis=0))
            # A stride's mean would mix the controller's answer with the plant's.
            causes = _unit(span.errors[1:]) + (_unit(self._changes(span)) if span.stride == 1 else 0)
            answers -= causes.T @ moves
        return answers

    def _changes(self, span: Span) -> Array:
        """Of the errors, as the controller knew them at each move. In manual, that is recorded a step late."""
        changes = np.diff(span.errors, axis=0)
        return np.vstack([0 * changes[:1], changes[:-1]]) if self.manual else changes


def amount(signal: Signal, value: float, digits: int = 3) -> str:
    return signal.amount(float(f"{value:.{digits}g}"))


def _unit(columns: Array) -> Array:
    unit: Array = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    return unit
