"""What `Controller.model` returns."""

import math
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.linear.departures import characteristics, play_of, varying
from dapctl.linear.ensemble import Ensemble
from dapctl.linear.margins import Margins, margins_of
from dapctl.linear.pairs import Pair, pairs_of
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.portrait import Loop, Portrait
from dapctl.practical.dynamics import Dynamics


class LinearModel:
    """ξ[t+1] = A ξ[t] + B (u[t], d[t]) and x[t] = C ξ[t], as deviations in the plant's own units.

    ξ holds the outputs, their past, then the past of (u, d). The model of the loads is left out, so that
    C (I − A)⁻¹ B is the steady gain of a stable plant. A plant that is not linear has them at its `operating_point`.
    """

    def __init__(self, portrait: Portrait, plant: PlantConfig) -> None:
        self._portrait, self._plant, self._ensemble = portrait, plant, Ensemble.of(portrait)
        self.dt = plant.period
        """Seconds a tick, or None."""
        self.outputs, self.inputs = plant.x_signals, plant.u_signals + plant.d_signals
        """The signals of C's rows and of B's columns."""
        model = replace(portrait.model, a=self._ensemble.a[0], b=self._ensemble.b[0])
        dynamics = Dynamics.of(model)
        kept = dynamics.A.any(0) | (np.arange(len(dynamics.A)) < dynamics.outputs)
        scale = (dynamics.steady @ model.scale)[kept]
        self.A: Array = scale[:, None] * dynamics.A[kept][:, kept] / scale
        self.B: Array = scale[:, None] * np.hstack([dynamics.B, dynamics.D])[kept] / model.scale[model.states :]
        self.C: Array = np.eye(model.states, len(scale))
        characteriser = model.characteriser or Characteriser.linear(model.states, model.inputs)
        point = () if characteriser.point is None else characteriser.point.tolist()
        self.operating_point: dict[Signal, float] = dict(zip(self.outputs + self.inputs, point, strict=False))
        """Empty for a linear plant, as are the next three."""
        self.curves, self.play = characteristics(characteriser, plant), play_of(characteriser, plant)
        self.varying = varying(characteriser, portrait.model, plant)

    @classmethod
    def from_tree(cls, portrait: Tree | None, plant: PlantConfig) -> Self | None:
        """From what an engine or a client gives, which is None before the first fit."""
        return None if portrait is None else cls(Portrait.from_tree(portrait), plant)

    @cached_property
    def pairs(self) -> tuple[Pair, ...]:
        """For each output in turn, its response to each input and then to each measured disturbance."""
        return pairs_of(self._ensemble, self._portrait.model, self._plant)

    @cached_property
    def margins(self) -> tuple[Margins, ...]:
        """Of the keenest law that may be played, at each input; empty without a linear feedback law.

        Its estimator turns fast when it takes the load to have stepped, and an error of the model looks just like
        that. So these are the smaller of the fast loop's margins and the quiet loop's.
        """
        return tuple(map(Margins.least, self._margins(self._portrait.keenest, -1), self.quiet_margins))

    @cached_property
    def quiet_margins(self) -> tuple[Margins, ...]:
        """Those that hold only while nothing surprises the estimator."""
        return self._margins(self._portrait.keenest, 0)

    @cached_property
    def robust_margins(self) -> tuple[Margins, ...]:
        """Of the law that is played while the model's predictions fail."""
        return self._margins(self._portrait.robust, 0)

    def _margins(self, loop: Loop | None, pace: int) -> tuple[Margins, ...]:
        return margins_of(self._portrait.model, loop, loop.L[pace], self._plant) if loop else ()

    @property
    def has_intervals(self) -> bool:
        """The profile `paper` does not say how sure it is."""
        return bool(len(self._portrait.deviations))

    def to_control(self) -> Any:
        """As a `control.StateSpace`, with the signals' names. Needs python-control."""
        import control  # type: ignore[import-untyped]

        inputs, outputs = _control_names(self.inputs), _control_names(self.outputs)
        return control.ss(self.A, self.B, self.C, 0, self.dt or True, inputs=inputs, outputs=outputs)

    def as_dict(self) -> Tree:
        """Plain data that is fit for JSON. What is infinite or not known is None."""
        names = "A", "B", "C", "dt", "inputs", "outputs", "pairs", "margins", "quiet_margins", "robust_margins"
        found = {name: _plain(getattr(self, name)) for name in (*names, "curves", "play", "varying")}
        return found | {"operating_point": list(self.operating_point.values()) or None}

    def __repr__(self) -> str:
        return f"<LinearModel of order {len(self.A)}, inputs={len(self.inputs)}, outputs={len(self.outputs)}>"


def _control_names(signals: tuple[Signal, ...]) -> list[str]:
    """python-control needs different names, and keeps the dot for itself."""
    names = [signal.name.replace(".", "_") for signal in signals]
    return [name if names.count(name) == 1 else signal.symbol for name, signal in zip(names, signals, strict=True)]


def _plain(value: Any) -> Any:
    if isinstance(value, Signal):
        return value.label
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value) if field.repr}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value
