"""From the evidence to a loop's findings. Where one fault explains another, only the first is told."""

from collections import defaultdict
from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from dapctl.config.plant import PlantConfig
from dapctl_transport.health.effect import Effects
from dapctl_transport.health.evidence import Evidence
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.frozen import frozen
from dapctl_transport.health.offset import offset
from dapctl_transport.health.oscillation import Oscillation
from dapctl_transport.health.performance import performance
from dapctl_transport.health.saturation import saturated

AT_ONCE = 3
"""Outputs that are judged in one round. Those of a larger plant take turns."""

_SELDOM = 48
"""Steps between two searches for a cycle or a response, which cost the most."""
_UNREAD = 64
"""Steps without a reading, after which an output is not judged."""


class Judge:
    def __init__(self, plant: PlantConfig) -> None:
        self._effects = Effects()
        self._outputs, self._inputs = (cycle(range(count)) for count in (plant.states, plant.inputs))
        self._of_outputs: dict[int, Finding | None] = {}
        self._of_inputs: dict[int, Finding | None] = {}
        self._performances: dict[int, float | None] = {}
        self._oscillations: dict[int, Oscillation] = defaultdict(Oscillation)
        self._searched: dict[tuple[str, int], int] = {}
        self._plant = plant

    @property
    def findings(self) -> list[Finding]:
        return [found for each in (self._of_outputs, self._of_inputs) for _, found in sorted(each.items()) if found]

    @property
    def performance(self) -> float | None:
        """Of the worst output, among as many as there are inputs to hold."""
        known = sorted((value for value in self._performances.values() if value is not None), reverse=True)
        return min(known[: self._plant.inputs], default=None)

    def review(self, seen: Evidence) -> None:
        """One round."""
        plant, read = self._plant, seen.record.repeats.unread < min(_UNREAD, seen.record.steps)
        outputs = list(islice(self._outputs, min(AT_ONCE, plant.states)))
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            before = {i: self._of_outputs.get(i) for i in outputs}
            self._of_outputs |= {i: frozen(seen, i) if read[i] else None for i in outputs}
            stuck = {i for i, found in self._of_outputs.items() if found and found.kind == "frozen_sensor"}
            live = [i for i in range(plant.states) if read[i] and i not in stuck]
            for j in islice(self._inputs, min(AT_ONCE, plant.inputs)):
                if any(seen.wire(i).input == j for i in islice(set(range(plant.states)) - set(live), AT_ONCE)):
                    self._of_inputs[j] = None
                elif self._due(seen, "input", j):
                    self._of_inputs[j] = self._effects.judge(seen, j, live)
                    break  # This search costs most of a round, so the next input waits for the next round.
            for i in outputs:
                helpless = any(self._of_inputs.values()) and self._of_inputs.get(seen.wire(i).input)
                if i in live and seen.priced[i] and not helpless:
                    self._of_outputs[i] = self._tracking(seen, i, before[i])
                else:
                    self._performances[i] = None

    def _tracking(self, seen: Evidence, i: int, before: Finding | None) -> Finding | None:
        kind = before and before.kind
        if self._due(seen, "output", i):
            self._oscillations[i].judge(seen, i)
            self._performances[i] = performance(seen, i)
        swinging = self._oscillations[i].finding
        if swinging and not seen.persisting(i, int(2 * self._oscillations[i].period)):
            return swinging  # Otherwise it only rides on a lasting error, which matters more.
        found = saturated(seen, i, already=kind == "saturated") or offset(seen, i, before if kind == "offset" else None)
        return found or swinging

    def _due(self, seen: Evidence, kind: str, index: int) -> bool:
        if due := seen.record.taken - self._searched.get((kind, index), -_SELDOM) >= _SELDOM:
            self._searched[kind, index] = seen.record.taken
        return due
