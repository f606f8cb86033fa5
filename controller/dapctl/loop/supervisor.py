"""Who has the plant: the learner, an operator, or the base policy after a guard has tripped."""

import math

from dapctl.arrays import Tree, Vector
from dapctl.config.plant import PlantConfig

FADE_TICKS = 10
"""Length of the hand-over to the learner."""
FIRST_DWELL = 10
"""Calm ticks on the base policy before the learner resumes. A trip soon after resuming doubles it."""
LONGEST_DWELL = 1280
TRUST_TICKS = 500
"""After this many ticks without a trip, the dwell is back at its first value."""

_STORED = ("manual", "reason", "trips", "_dwell", "_calm", "_resumed_at", "_fade", "_held")


class Supervisor:
    """The state machine: driving → (trip) → fallback → (calm for the dwell) → fading → driving; manual overrides."""

    def __init__(self, plant: PlantConfig, manual: bool) -> None:
        bounds = enumerate(zip(plant.x_min, plant.x_max, strict=True))
        self._bounds = [(i, low, high) for i, (low, high) in bounds if math.isfinite(low) or math.isfinite(high)]
        self.guards = bool(self._bounds)
        self._signals = plant.x_signals
        self.manual = manual
        self.reason: str | None = None
        self.trips = 0
        self._dwell = FIRST_DWELL
        self._calm = 0
        self._resumed_at = -TRUST_TICKS
        self._fade = 0
        self._held: Vector | None = None

    @property
    def shaping(self) -> bool:
        return bool(self.manual or self.reason or self._fade)

    @property
    def driving(self) -> bool:
        return not self.manual and self.reason is None

    def set_manual(self, manual: bool) -> None:
        if manual != self.manual:
            self.manual, self.reason = manual, None
            self._fade, self._held = FADE_TICKS, None

    def restart(self) -> None:
        """A new run has neither the old one's trouble nor its last action."""
        self.reason, self._fade = None, 0

    def watch(self, x: Vector, alarm: str | None, step: int) -> None:
        """Trip on a state outside its limits or on the learner's alarm; resume once all has been calm."""
        if self.manual:
            return
        trouble = self._breach(x) or alarm
        if trouble:
            if self.reason is None:
                again = step - self._resumed_at < TRUST_TICKS
                self._dwell = min(2 * self._dwell, LONGEST_DWELL) if again else FIRST_DWELL
                self.reason, self.trips = trouble, self.trips + 1
            self._calm = 0
        elif self.reason:
            self._calm += 1
            if self._calm >= self._dwell:
                self.reason, self._resumed_at = None, step
                self._fade, self._held = FADE_TICKS, None

    def shape(self, proposal: Vector, base: Vector, applied: Vector) -> Vector:
        """The action while `shaping`. A hand-over starts at the applied action, and the base gain acts throughout."""
        if self.manual:
            return applied
        if self.reason:
            return base
        share, self._fade = self._fade / FADE_TICKS, self._fade - 1
        if self._held is None:
            self._held = [u - b for u, b in zip(applied, base, strict=True)]
            return applied
        return [share * (b + held) + (1 - share) * u for u, b, held in zip(proposal, base, self._held, strict=True)]

    def state(self) -> Tree:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED}

    def restore(self, state: Tree) -> None:
        for name in _STORED:
            setattr(self, name, state[name.lstrip("_")])

    def _breach(self, x: Vector) -> str | None:
        for i, low, high in self._bounds:
            if x[i] < low or x[i] > high:
                side, limit = ("below x_min", low) if x[i] < low else ("above x_max", high)
                signal = self._signals[i]
                return f"{signal.name} is {signal.amount(x[i])}, {side} {signal.amount(limit)}"
        return None
